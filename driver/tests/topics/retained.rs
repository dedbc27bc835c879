//! Retained values.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use termline_client::{Client, TopicOptions};
use termline_driver::{Driver, DriverOptions};

use crate::support::{DEADLINE, Mesh, assert_same, noise, wait_until};
use crate::{assert_refused, next, retaining, send, wait_until_empty};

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

#[test]
fn at_the_bound_a_flush_fails_and_the_old_value_goes() {
    let root = tempfile::tempdir().unwrap();
    let options = DriverOptions::new().dir(root.path().join("driver")).max_retained(64 << 10);
    let driver = Driver::start(options).unwrap();
    let client = Client::connect_to(driver.dir()).unwrap();
    let mut publication = retaining(&client, "map/*");
    send(&mut publication, "map/big", "old");
    send(&mut publication, "map/small", "kept");
    publication.flush(DEADLINE).unwrap();
    send(&mut publication, "map/big", &"x".repeat(70_000));
    assert_refused(publication.flush(DEADLINE), &["not retained", "--max-retained"]);
    let retained = driver.stats().unwrap().retained;
    assert_eq!((retained.values, retained.refused), (1, 1));

    let mut late = client.subscribe_topic("map/*").unwrap();
    assert_eq!(next(&mut late), "map/small kept");
    send(&mut publication, "map/big", "fits");
    assert_eq!(next(&mut late), "map/big fits");
}

#[test]
fn shared_publishers_have_one_session_and_one_value_for_each_name() {
    let mesh = Mesh::start("ab");
    let options = TopicOptions::new().shared(true);
    let join = |options| mesh["a"].client().publish_topic_with("door/*", options);
    let [mut first, mut second] = [0, 1].map(|_| join(options.clone().retain(true)).unwrap());
    assert_eq!(first.session(), second.session());
    assert_refused(join(options), &["shared session differs"]);
    send(&mut first, "door/1", "open");
    send(&mut second, "door/2", "open");
    send(&mut second, "door/1", "shut");
    drop(second);
    let mut late = ["a", "b"].map(|node| mesh[node].client().subscribe_topic("door/*").unwrap());
    for late in &mut late {
        assert_eq!([next(late), next(late)], ["door/2 open", "door/1 shut"]);
    }
    send(&mut first, "door/2", "shut");
    late.iter_mut().for_each(|late| assert_eq!(next(late), "door/2 shut"));
}

#[test]
fn a_value_may_be_longer_than_the_log() {
    let (mesh, value) = (Mesh::start("ab"), noise(2 << 20, 1));
    retaining(&mesh["a"].client(), "map?term-length=64k").send(&value, DEADLINE).unwrap();
    for host in mesh.hosts() {
        let mut late = host.client().subscribe_topic("map").unwrap();
        let message = late.recv(DEADLINE).unwrap();
        assert!(message.is_retained());
        assert_same(message.payload(), &value);
    }
    assert_eq!(mesh["b"].client().clear_retained("**").unwrap(), 1);
    mesh.hosts().for_each(wait_until_empty);
}

#[test]
fn ten_thousand_names_take_one_log_and_can_move_to_another_node() {
    let mesh = Mesh::start("ab");
    for (node, other) in [("a", "b"), ("b", "a")] {
        let mut publication = retaining(&mesh[node].client(), "prices/**");
        (0..10_000).for_each(|n| send(&mut publication, &format!("prices/{n}"), node));
        publication.flush(DEADLINE).unwrap();
        wait_until("the older values to go", || mesh[other].stats().retained.values == 0);
        wait_until("one log", || mesh[node].stats().sessions.len() == 1);
        for host in mesh.hosts() {
            let mut all = host.client().subscribe_topic("prices/*").unwrap();
            (0..10_000).for_each(|n| assert_eq!(next(&mut all), format!("prices/{n} {node}")));
            let mut one = host.client().subscribe_topic("prices/777").unwrap();
            assert_eq!(next(&mut one), format!("prices/777 {node}"));
        }
    }
}

#[test]
fn the_values_of_many_publishers_each_come_once_whether_those_run_or_have_ended() {
    let mesh = Mesh::start("ab");
    let client = mesh["a"].client();
    let publish = |n| {
        let mut publication = retaining(&client, &format!("unit/{n}?term-length=64k"));
        publication.send(b"up", DEADLINE).unwrap();
        publication
    };
    (0..200).for_each(|n| drop(publish(n)));
    let mut running = Vec::from_iter((200..250).map(publish));
    let mut late =
        Vec::from_iter(mesh.hosts().map(|it| it.client().subscribe_topic("unit/*").unwrap()));
    let mut expect = |numbers: std::ops::Range<u32>, text| {
        let expected = BTreeSet::from_iter(numbers.clone().map(|n| format!("unit/{n} {text}")));
        for late in &mut late {
            assert_eq!(BTreeSet::from_iter(numbers.clone().map(|_| next(late))), expected);
        }
    };
    expect(0..250, "up");
    running.iter_mut().for_each(|it| _ = it.send(b"down", DEADLINE).unwrap());
    expect(200..250, "down");
    drop((running, late));
    assert_eq!(client.clear_retained("unit/*").unwrap(), 250);
    mesh.hosts().for_each(wait_until_empty);
}
