//! Servers, callers, queues and drivers that go away.

use std::time::Duration;

use termline_client::Replied;

use super::*;
use crate::support::{Signal, wait_until};

here_and_there! {
    the_last_servers_death_is_an_error
    a_dead_servers_request_goes_to_another
    a_reply_outlives_its_server
    a_reply_outlives_an_interrupt_of_its_server
    a_destroyed_or_flushed_queue_is_an_error
    a_stopped_driver_is_an_error
    a_full_queue_is_not_waited_for_once_its_server_is_dead
    a_dead_caller_does_not_fail_the_server
}

#[test]
fn a_deferred_reply_that_is_given_up_is_counted() {
    let site = Site::start(true);
    let (mut server, mut caller) = (site.server(), site.caller());
    let call = caller.start(b"work", DEADLINE).unwrap();
    let request = server.recv(DEADLINE).unwrap();
    drop((call, caller));
    wait_until("the reply queue to go", || site.callers().stats().queues.is_empty());
    assert_eq!(request.reply(b"late").unwrap(), Replied::Deferred);
    drop(request);
    wait_until("the loss to be counted", || server.lost_replies() == 1);
}

fn the_last_servers_death_is_an_error(site: Site) {
    let mut caller = site.caller();
    assert_eq!(queue_error(caller.call(b"nobody", DEADLINE)), QueueError::NoReceiver);
    let server = site.spawn("hold");
    let calls = [b"1", b"2"].map(|text| caller.start(text, DEADLINE).unwrap());
    server.wait_for_note("holding");
    // It dies while the caller sleeps.
    let replies = || site.callers().stats().queues.into_iter().filter(|it| it.name.is_none());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            wait_until("the caller to sleep", || replies().any(|queue| queue.waiters == 1));
            server.signal(Signal::KILL);
        });
        assert_eq!(queue_error(caller.wait(&calls[0], DEADLINE)), QueueError::NoReceiver);
    });
    assert_eq!(queue_error(caller.try_wait(&calls[1])), QueueError::NoReceiver);

    // The requests are still in the queue.
    let _server = site.spawn("echo");
    assert_eq!(&*caller.call(b"3", DEADLINE).unwrap(), b"3");
    assert_eq!(&*caller.wait(&calls[0], DEADLINE).unwrap(), b"1");
}

fn a_dead_servers_request_goes_to_another(site: Site) {
    for role in ["hold", "reply-and-hold"] {
        let (first, mut caller) = (site.spawn(role), site.caller());
        let call = caller.start(b"work", DEADLINE).unwrap();
        first.wait_for_note("holding");
        let second = site.spawn("echo");
        drop(first);
        let reply = caller.wait(&call, DEADLINE).unwrap();
        assert_eq!(&*reply, b"work");
        assert!(reply.kind() == 1 || role != "hold", "it was not marked as redelivered");
        assert_eq!(&*caller.call(b"more", DEADLINE).unwrap(), b"more");
        // So that the next round finds nothing left over.
        let queue = site.queue();
        drop(second);
        wait_until("the servers to go", || queue.stats().unwrap().receivers == 0);
        let mut receiver = queue.receiver().unwrap();
        while receiver.try_recv().unwrap().is_some() {}
        drop(receiver);
        wait_until("the receiver to go", || queue.stats().unwrap().receivers == 0);
    }
}

fn a_reply_outlives_its_server(site: Site) {
    let (mut server, mut caller) = (site.server(), site.caller());
    let call = caller.start(b"", DEADLINE).unwrap();
    server.serve(DEADLINE, |_| "last words").unwrap();
    drop(server);
    assert_eq!(&*caller.wait(&call, DEADLINE).unwrap(), b"last words");
}

fn a_reply_outlives_an_interrupt_of_its_server(site: Site) {
    let client = site.home().client();
    let (mut server, mut caller) = (Server::new(&find(&client)).unwrap(), site.caller());
    let call = caller.start(b"", DEADLINE).unwrap();
    let request = server.recv(DEADLINE).unwrap();
    client.interrupter().interrupt();
    request.reply(b"last words").unwrap();
    drop(request);
    drop(server);
    assert_eq!(&*caller.wait(&call, DEADLINE).unwrap(), b"last words");
}

fn a_destroyed_or_flushed_queue_is_an_error(site: Site) {
    let (mut server, mut caller, queue) = (site.server(), site.caller(), site.queue());
    let calls = [b"1", b"2"].map(|text| caller.start(text, DEADLINE).unwrap());
    wait_until("the requests", || queue.stats().unwrap().messages == 2);
    queue.flush().unwrap();
    assert_eq!(queue_error(caller.call(b"3", DEADLINE)), QueueError::Flushed);
    server.serve(DEADLINE, |_| "served").unwrap();
    assert_eq!(&*caller.wait(&calls[0], DEADLINE).unwrap(), b"served");

    queue.destroy(true).unwrap();
    assert_eq!(queue_error(caller.wait(&calls[1], DEADLINE)), QueueError::Destroyed);
    assert_eq!(queue_error(server.recv(DEADLINE)), QueueError::Destroyed);
}

fn a_stopped_driver_is_an_error(mut site: Site) {
    let (server, mut caller) = (site.spawn("hold"), site.caller());
    let call = caller.start(b"", DEADLINE).unwrap();
    server.wait_for_note("holding");
    // Another node takes a killed driver for an outage, and waits that out.
    let signal = if matches!(site, Site::Local(_)) { Signal::KILL } else { Signal::TERM };
    let _ = site.home_mut().stop_driver(signal);
    match (caller.wait(&call, DEADLINE), &site) {
        (Err(Error::DriverGone), Site::Local(_)) => {}
        (Err(Error::Queue(QueueError::Disconnected { node, .. })), _) => assert_eq!(node, "c"),
        (other, _) => panic!("{other:?}"),
    }
}

fn a_full_queue_is_not_waited_for_once_its_server_is_dead(site: Site) {
    let (server, mut caller, long) = (site.spawn("hold"), site.caller(), vec![0; 100_000]);
    let full = std::iter::repeat_with(|| caller.start(&long, Duration::from_millis(100)));
    let error = full.take(1000).find_map(Result::err);
    assert!(matches!(error, Some(Error::TimedOut(_))), "{error:?}");
    server.signal(Signal::KILL);
    assert_eq!(queue_error(caller.call(&long, DEADLINE)), QueueError::NoReceiver);
}

#[track_caller]
fn assert_serves(server: &mut Server, mut caller: Caller) {
    let call = caller.start(b"", DEADLINE).unwrap();
    server.serve(DEADLINE, |_| "alive").unwrap();
    assert_eq!(&*caller.wait(&call, DEADLINE).unwrap(), b"alive");
}

fn a_dead_caller_does_not_fail_the_server(site: Site) {
    let mut server = site.server();
    let doomed = cast(site.callers(), &["call"]).ready();
    let request = server.recv(DEADLINE).unwrap();
    drop(doomed);
    let unnamed = || site.callers().stats().queues.iter().any(|queue| queue.name.is_none());
    wait_until("the reply queue to go", || !unnamed());
    assert_ne!(request.reply(b"too late").unwrap(), Replied::Sent);
    drop(request);

    assert_serves(&mut server, site.caller());
}

#[test]
fn a_request_that_crosses_the_news_of_a_flush_is_refused() {
    let site = Site::start(true);
    let Site::Remote(mesh) = &site else { unreachable!() };
    let (_server, mut caller) = (site.server(), site.caller());
    mesh["b"].driver().pause();
    find(&site.home().client()).flush().unwrap();
    let call = caller.start(b"", DEADLINE).unwrap();
    mesh["b"].driver().signal(Signal::CONT);
    assert_eq!(queue_error(caller.wait(&call, DEADLINE)), QueueError::Flushed);
}

#[test]
fn a_callers_dead_node_does_not_hold_the_server_up() {
    let Site::Remote(mut mesh) = Site::start(true) else { unreachable!() };
    let mut server = Server::new(&find(&mesh["c"].client())).unwrap();
    let _doomed = cast(&mesh["a"], &["call"]).ready();
    let request = server.recv(DEADLINE).unwrap();
    let _ = mesh["a"].stop_driver(Signal::KILL);
    assert_eq!(request.reply(b"too late").unwrap(), Replied::Deferred);
    drop(request);

    assert_serves(&mut server, Caller::new(&find(&mesh["b"].client())).unwrap());
}

#[test]
fn a_node_that_had_no_server_and_is_silent_is_taken_to_have_none() {
    let site = Site::start(true);
    let mut caller = site.caller();
    site.home().driver().pause();
    assert_eq!(queue_error(caller.call(b"", Duration::ZERO)), QueueError::NoReceiver);
}
