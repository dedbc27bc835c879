//! Delivery counts, limits and dead-letter queues.

use termline_client::control::{QueueCommand, to_bytes};
use termline_client::service::queue::PORT;
use termline_client::{Circuit, Client, Envelope, Queue, QueueOptions};

use crate::support::{DEADLINE, Host, Mesh, Signal, wait_until};
use crate::{SMALL, role, wait_for_stats};

fn small() -> QueueOptions {
    QueueOptions::new().capacity(SMALL)
}

/// The queue `jobs` with a limit, and its dead-letter queue.
fn limited(client: &Client, options: QueueOptions, most: u32) -> (Queue, Queue) {
    let failed = Queue::create_with(client, "failed", options.clone()).unwrap();
    let options = options.max_deliveries(most).dead_letter("failed");
    (Queue::create_with(client, "jobs", options).unwrap(), failed)
}

#[test]
fn a_message_that_kills_its_workers_moves_once_and_spares_its_neighbours() {
    role::play(|client, _| {
        let queue = Queue::find_on(&client, "b", "jobs").unwrap();
        let mut receiver = queue.receiver_with_prefetch(8).unwrap();
        loop {
            let job = receiver.recv(DEADLINE).unwrap();
            if &*job == b"poison" {
                role::hold(&format!("delivery {}", job.deliveries()));
            }
        }
    });
    let mesh = Mesh::start("ab");
    let (jobs, failed) = limited(&mesh["a"].client(), small().node("b"), 3);
    let mut sender = jobs.sender().unwrap();
    sender.send(b"before", DEADLINE).unwrap();
    let handles = [*failed.address()];
    sender.send_with(Envelope::new(7).handles(&handles), b"poison", DEADLINE).unwrap();
    sender.send(b"after", DEADLINE).unwrap();
    sender.flush(DEADLINE).unwrap();
    for (delivery, node) in (1..).zip(["a", "b", "a"]) {
        let worker = role::cast(&mesh[node], &["work"]);
        worker.wait_for_note(&format!("delivery {delivery}"));
        worker.signal(Signal::KILL);
        wait_for_stats(&jobs, |stats| stats.receivers == 0);
    }
    wait_for_stats(&jobs, |stats| (stats.dead_letters, stats.messages) == (1, 1));
    let (mut worker, mut mourner) = (jobs.receiver().unwrap(), failed.receiver().unwrap());
    let job = worker.recv(DEADLINE).unwrap();
    assert_eq!((&*job, job.deliveries()), (&b"after"[..], 1));
    let letter = mourner.recv(DEADLINE).unwrap();
    assert_eq!((&*letter, letter.kind(), letter.deliveries()), (&b"poison"[..], 7, 1));
    assert_eq!(Vec::from_iter(letter.handles()), handles);
    assert_eq!(failed.stats().unwrap().sent, 1);
}

#[test]
fn give_backs_and_panics_count_and_a_prefetch_does_not() {
    let mesh = Mesh::start("ab");
    let (home, failed) = limited(&mesh["b"].client(), small(), 2);
    for (round, node) in (1..).zip(["a", "b"]) {
        let jobs = Queue::open(&mesh[node].client(), home.address()).unwrap();
        let mut sender = home.sender().unwrap();
        (0..3).for_each(|n| sender.try_send(&[n]).unwrap());
        let mut receiver = jobs.receiver_with_prefetch(8).unwrap();
        receiver.recv(DEADLINE).unwrap().give_back();
        let work = std::panic::AssertUnwindSafe(|| {
            let job = receiver.recv(DEADLINE).unwrap();
            std::panic::resume_unwind(Box::new((job[0], job.deliveries())))
        });
        let panic = std::panic::catch_unwind::<_, ()>(work).unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&(0u8, 2u32)));
        wait_for_stats(&failed, |stats| stats.messages == round);
        for n in 1..3 {
            let mut receiver =
                std::mem::replace(&mut receiver, jobs.receiver_with_prefetch(8).unwrap());
            let job = receiver.recv(DEADLINE).unwrap();
            assert_eq!((job[0], job.deliveries()), (n, 1));
        }
    }
}

#[test]
fn a_dead_letter_stays_while_its_queue_is_full_or_gone() {
    let host = Host::start();
    let client = host.client();
    let (jobs, failed) = limited(&client, small(), 1);
    let (mut sender, mut worker) = (jobs.sender().unwrap(), jobs.receiver().unwrap());
    let mut filler = failed.sender().unwrap();
    while filler.try_send(&[0; 1000]).is_ok() {}
    let says = |text| wait_until(text, || host.run(&["stat"]).text().contains(text));

    sender.try_send(&[1; 2000]).unwrap();
    worker.recv(DEADLINE).unwrap().give_back();
    says("failed is full");
    host.driver().wait_for_note("dead letters stay in the queue jobs");
    host.driver().wait_until_asleep(300);
    // Later messages pass, until the log comes round to the dead letter.
    let passed = (0..1000).take_while(|_| {
        sender.try_send(&[2; 1000]).is_ok() && worker.recv(DEADLINE).unwrap()[0] == 2
    });
    assert!((150..300).contains(&passed.count()));
    let mut mourner = failed.receiver().unwrap();
    assert!(mourner.try_recv().unwrap().is_some());
    // From here on no command wakes the driver.
    host.driver().wait_until_asleep(100);
    while *mourner.recv(DEADLINE).unwrap() != [1; 2000] {}

    sender.send(&[3; 1000], DEADLINE).unwrap();
    failed.destroy(true).unwrap();
    worker.recv(DEADLINE).unwrap().give_back();
    says("failed is gone");
    drop((sender, worker));
    host.run(&["queue", "destroy", "jobs"]).error(1, &["1 waiting"]);
    let mut mourner = Queue::create(&client, "failed").unwrap().receiver().unwrap();
    assert_eq!(*mourner.recv(DEADLINE).unwrap(), [3; 1000]);
    wait_for_stats(&jobs, |stats| (stats.dead_letters, stats.stuck_dead_letters) == (2, 0));
}

#[test]
fn a_limit_that_cannot_work_is_refused() {
    let host = Host::start();
    let run = |line: &str| host.run(&Vec::from_iter(["queue"].into_iter().chain(line.split(' '))));
    assert!(run("create a --max-deliveries 2").exited(2).stderr.contains("--dead-letter"));
    assert!(run("create a --dead-letter b").exited(2).stderr.contains("--max-deliveries"));
    run("create a --max-deliveries 2 --dead-letter a").error(1, &["come back"]);
    run("create a --max-deliveries 2 --dead-letter b").error(1, &["make it first"]);
    run("create b --capacity 192k").success();
    run("create a --max-deliveries 2 --dead-letter b").error(1, &["too small", "3145728"]);
    run("destroy b").success();
    run("create b").success();
    run("create a --max-deliveries 2 --dead-letter b").success();
    assert!(run("list").text().contains("2, then b"));
    run("destroy b").success();
    run("create b --max-deliveries 2 --dead-letter a").error(1, &["come back"]);
    run("create b --capacity 192k").error(1, &["too small"]);
    let error = Queue::create_with(&host.client(), "c", small().max_deliveries(1)).unwrap_err();
    assert!(error.to_string().contains("dead_letter"), "{error}");
}

#[test]
fn a_receiver_that_cannot_count_is_refused_by_name() {
    let mesh = Mesh::start("ab");
    let client = mesh["a"].client();
    let (jobs, _) = limited(&client, small().node("b"), 1);
    let id = u128::from_str_radix(&jobs.id().to_string(), 16).unwrap();
    let (greeting, options) = (to_bytes(&QueueCommand::Receive(id)), Default::default());
    let mut circuit =
        Circuit::connect_with(&client, "b", PORT, &greeting, options, DEADLINE).unwrap();
    let answer = circuit.recv(DEADLINE).unwrap();
    assert!(String::from_utf8_lossy(&answer).contains("--max-deliveries"));
}
