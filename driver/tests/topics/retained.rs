//! Retained values.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::support::{DEADLINE, Mesh, wait_until};
use crate::{next, retaining, send};

#[test]
fn a_value_outlives_its_publisher_until_it_is_replaced_or_cleared() {
    let mesh = Mesh::start("ab bc");
    let mut publication = retaining(&mesh["a"].client(), "mode/**");
    for (name, text) in [("mode/x", "old"), ("mode/y", "kept"), ("mode/x", "new")] {
        send(&mut publication, name, text);
    }
    publication.flush(DEADLINE).unwrap();
    drop(publication);
    for node in ["a", "c"] {
        let mut late = mesh[node].client().subscribe_topic("mode/*").unwrap();
        assert_eq!([next(&mut late), next(&mut late)], ["mode/y kept", "mode/x new"]);
    }

    send(&mut retaining(&mesh["b"].client(), "mode/x"), "mode/x", "moved");
    wait_until("the older value to go", || mesh["a"].stats().retained.values == 1);
    assert_eq!(mesh["c"].client().clear_retained("mode/y").unwrap(), 1);
    let mut late = mesh["c"].client().subscribe_topic("mode/*").unwrap();
    assert_eq!(next(&mut late), "mode/x moved");
}

#[test]
fn late_subscribers_get_the_value_and_then_each_later_message_once() {
    let mesh = Mesh::start("ab bc");
    let (mut publication, done) = (retaining(&mesh["a"].client(), "count"), AtomicBool::new(false));
    publication.send(&0u64.to_le_bytes(), DEADLINE).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for count in (1u64..).take_while(|_| !done.load(Relaxed)) {
                publication.send(&count.to_le_bytes(), DEADLINE).unwrap();
                if count % 16 == 0 {
                    publication.flush(DEADLINE).unwrap();
                }
            }
        });
        let rounds = scope.spawn(|| {
            for node in ["a", "b", "c"].repeat(10) {
                let mut late = mesh[node].client().subscribe_topic("count").unwrap();
                let mut count =
                    || u64::from_le_bytes(late.recv(DEADLINE).unwrap()[..].try_into().unwrap());
                let first = count();
                (1..100).for_each(|step| assert_eq!(count(), first + step, "on {node}"));
            }
        });
        let outcome = rounds.join();
        done.store(true, Relaxed);
        outcome.unwrap();
    });
}
