//! Which reply reaches which call.

use std::thread;
use std::time::Duration;

use termline_client::{Awaited, CallerOptions, Replied, RequestError};

use super::*;
use crate::support::{Signal, wait_for, wait_until};

here_and_there! {
    callers_and_servers_share_a_queue_and_calls_end_in_any_order
    a_late_reply_reaches_no_other_call
    only_the_first_reply_to_a_redelivered_request_counts
    calls_in_flight_are_bounded_and_a_dropped_one_frees_its_place
    a_request_without_a_usable_reply_is_an_error
    replies_that_overflow_the_callers_queue_come_later
    a_caller_that_does_not_read_holds_nobody_up
}

#[track_caller]
fn request_error<T: std::fmt::Debug>(result: Result<T, Error>) -> RequestError {
    match result {
        Err(Error::Request(error)) => error,
        other => panic!("{other:?}"),
    }
}

fn echo(server: &mut Server) -> Replied {
    server.serve(DEADLINE, |request| request.to_vec()).unwrap()
}

fn callers_and_servers_share_a_queue_and_calls_end_in_any_order(site: Site) {
    // The second is on the callers' node, so it takes its requests from afar.
    let _servers = [site.spawn("echo"), cast(site.callers(), &["echo"]).ready()];
    thread::scope(|scope| {
        for (name, mut caller) in
            [site.caller(), site.caller(), site.caller()].into_iter().enumerate()
        {
            scope.spawn(move || {
                for round in 0..4 {
                    let start = |number| {
                        let text = format!("{name} {round} {number}");
                        (caller.start(text.as_bytes(), DEADLINE).unwrap(), text)
                    };
                    let mut calls = Vec::from_iter((0..200).map(start));
                    fastrand::Rng::with_seed(round).shuffle(&mut calls);
                    for (call, text) in calls {
                        assert_eq!(&*caller.wait(&call, DEADLINE).unwrap(), text.as_bytes());
                    }
                }
            });
        }
    });
}

fn a_late_reply_reaches_no_other_call(site: Site) {
    let (mut server, mut caller) = (site.server(), site.caller());
    let late = caller.call(b"first", Duration::from_millis(20));
    assert!(matches!(late, Err(Error::TimedOut(Awaited::Reply))), "{late:?}");
    // It takes the place of the first.
    let second = caller.start(b"second", DEADLINE).unwrap();
    echo(&mut server);
    let early = caller.wait(&second, Duration::from_millis(100));
    assert!(matches!(early, Err(Error::TimedOut(Awaited::Reply))), "{early:?}");
    echo(&mut server);
    assert_eq!(&*caller.wait(&second, DEADLINE).unwrap(), b"second");
}

fn only_the_first_reply_to_a_redelivered_request_counts(site: Site) {
    let (mut server, mut caller) = (site.server(), site.caller());
    let [twice, once] = [b"twice", b"once."].map(|text| caller.start(text, DEADLINE).unwrap());
    let request = server.recv(DEADLINE).unwrap();
    request.reply(b"first").unwrap();
    request.give_back();
    echo(&mut server);
    echo(&mut server);
    assert_eq!(&*caller.wait(&once, DEADLINE).unwrap(), b"once.");
    assert_eq!(&*caller.wait(&twice, DEADLINE).unwrap(), b"first");
}

fn calls_in_flight_are_bounded_and_a_dropped_one_frees_its_place(site: Site) {
    let (_server, queue) = (site.spawn("echo"), site.queue());
    let with_limit = |limit| Caller::new_with(&queue, CallerOptions::new().max_in_flight(limit));
    assert!(with_limit(0).is_err() && with_limit(65_537).is_err());
    let (mut caller, mut other) = (with_limit(2).unwrap(), with_limit(2).unwrap());
    let [one, two] = [b"1", b"2"].map(|text| caller.start(text, DEADLINE).unwrap());
    let refused = request_error(caller.start(b"3", DEADLINE));
    assert!(matches!(refused, RequestError::TooManyCalls { limit: 2, .. }));
    drop(two);
    assert_eq!(&*caller.call(b"3", DEADLINE).unwrap(), b"3");

    // It has the same number as `one`.
    let _theirs = other.start(b"4", DEADLINE).unwrap();
    assert_eq!(request_error(other.wait(&one, DEADLINE)), RequestError::UnknownCall);
    assert_eq!(wait_for("a reply", || caller.try_wait(&one).unwrap().map(|it| it.to_vec())), b"1");
    assert_eq!(request_error(caller.wait(&one, DEADLINE)), RequestError::UnknownCall);

    // Dropping a call that has ended leaves its successor alone.
    let later = [b"5", b"6"].map(|text| (caller.start(text, DEADLINE).unwrap(), text));
    drop(one);
    later.iter().for_each(|(call, text)| assert_eq!(*caller.wait(call, DEADLINE).unwrap(), **text));
}

fn a_request_without_a_usable_reply_is_an_error(site: Site) {
    let mut server = site.server();
    let small = CallerOptions::new().reply_capacity(0);
    let mut caller = Caller::new_with(&site.queue(), small).unwrap();
    let [ignored, long] = [b"1", b"2"].map(|text| caller.start(text, DEADLINE).unwrap());
    drop(server.recv(DEADLINE).unwrap());
    server.serve(DEADLINE, |_| vec![0; 40_000]).unwrap();
    assert_eq!(request_error(caller.wait(&ignored, DEADLINE)), RequestError::Unanswered);
    assert_eq!(request_error(caller.wait(&long, DEADLINE)), RequestError::ReplyTooLong);

    let mut sender = site.queue().sender().unwrap();
    sender.send(b"no request", DEADLINE).unwrap();
    assert_eq!(echo(&mut server), Replied::Dropped);
}

fn replies_that_overflow_the_callers_queue_come_later(site: Site) {
    let mut server = site.server();
    let small = CallerOptions::new().reply_capacity(0);
    let mut caller = Caller::new_with(&site.queue(), small).unwrap();
    let calls = Vec::from_iter((0..100).map(|number| caller.start(&[number], DEADLINE).unwrap()));
    let serve = |_| server.serve(DEADLINE, |request| [request[0]; 30_000]).unwrap();
    assert!(Vec::from_iter((0..100).map(serve)).contains(&Replied::Deferred));
    for (number, call) in calls.iter().enumerate().rev() {
        assert!(*caller.wait(call, DEADLINE).unwrap() == [number as u8; 30_000]);
    }
}

fn a_caller_that_does_not_read_holds_nobody_up(site: Site) {
    let (mut server, mut idle, mut other) = (site.server(), site.caller(), site.caller());
    let _calls = Vec::from_iter((0..250).map(|_| idle.start(b"", DEADLINE).unwrap()));
    let serve = |_| server.serve(DEADLINE, |_| vec![0; 100_000]).unwrap();
    assert!(Vec::from_iter((0..250).map(serve)).contains(&Replied::Dropped));
    let call = other.start(b"next", DEADLINE).unwrap();
    echo(&mut server);
    assert_eq!(&*other.wait(&call, DEADLINE).unwrap(), b"next");
}

#[test]
fn a_server_keeps_senders_for_only_so_many_callers() {
    let site = Site::start(false);
    let (mut server, queue) = (site.server(), site.queue());
    let (client, mut sender) = (site.home().client(), queue.sender().unwrap());
    let small = termline_client::QueueOptions::new().capacity(0);
    let inboxes =
        Vec::from_iter((0..140).map(|_| Queue::temporary_with(&client, small.clone()).unwrap()));
    for inbox in inboxes.iter().chain(&inboxes[..1]) {
        sender.send_with(Envelope::new(0).reply_to(inbox.address(), 1), b"", DEADLINE).unwrap();
        assert_eq!(echo(&mut server), Replied::Sent);
    }
    let senders = || inboxes.iter().map(|inbox| inbox.stats().unwrap().senders).sum::<u32>();
    crate::support::wait_until("the oldest senders to close", || senders() == 128);
    assert_eq!(inboxes[0].stats().unwrap().messages, 2);
}

#[test]
fn a_request_and_a_reply_far_longer_than_a_circuits_log_get_through() {
    let (mesh, capacity) = (Mesh::start("ab bc"), 192 << 20);
    let options = termline_client::QueueOptions::new().capacity(capacity);
    let home = Queue::create_with(&mesh["c"].client(), "service", options).unwrap();
    let (mut server, long) = (Server::new(&home).unwrap(), [1, 2, 3].repeat(10 << 20));
    let options = CallerOptions::new().reply_capacity(capacity);
    let mut caller = Caller::new_with(&find(&mesh["a"].client()), options).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| echo(&mut server));
        let call = scope.spawn(|| assert!(*caller.call(&long, DEADLINE).unwrap() == long));
        // A slow link: after every 4 MiB, the relay stops for longer than a first try lasts.
        let moved = || mesh["a"].stats().sessions.iter().map(|it| it.position).sum::<u64>();
        while !call.is_finished() {
            let before = moved();
            wait_until("traffic", || call.is_finished() || moved().abs_diff(before) > 4 << 20);
            mesh["b"].driver().pause();
            thread::sleep(Duration::from_millis(260));
            mesh["b"].driver().signal(Signal::CONT);
        }
    });
}
