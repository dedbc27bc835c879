//! Requests with deadlines.

use std::time::{Duration, Instant};

use termline_client::{CallerOptions, RequestError};

use super::*;
use crate::support::{Signal, wait_until};

const SHORT: Duration = Duration::from_millis(300);

here_and_there! {
    a_later_server_does_not_execute_an_order_whose_call_timed_out
    a_server_sees_the_time_left_and_a_waiting_caller_hears_of_the_expiry
    a_typed_call_has_a_deadline
}

fn expiring(queue: &Queue) -> Caller {
    Caller::new_with(queue, CallerOptions::new().deadlines(true)).unwrap()
}

#[track_caller]
fn assert_times_out<T: std::fmt::Debug>(result: Result<T, Error>) {
    assert!(matches!(result, Err(Error::TimedOut(_))), "{result:?}");
}

#[track_caller]
fn assert_expired<T: std::fmt::Debug>(result: Result<T, Error>) {
    assert!(matches!(result, Err(Error::Request(RequestError::Expired))), "{result:?}");
}

/// Checks that the next request that `server` is given is a new one, after `expired` others.
#[track_caller]
fn assert_passes_over(server: &mut Server, caller: &mut Caller, expired: u64) {
    let call = caller.start(b"fresh", DEADLINE).unwrap();
    server.serve(DEADLINE, |request| request.to_vec()).unwrap();
    assert_eq!(server.expired_requests(), expired);
    assert_eq!(&*caller.wait(&call, DEADLINE).unwrap(), b"fresh");
}

fn a_later_server_does_not_execute_an_order_whose_call_timed_out(site: Site) {
    let (first, mut caller) = (site.spawn("hold"), expiring(&site.queue()));
    // The first order is redelivered, and the second has waited in the queue.
    let held = caller.start(b"held", 10 * SHORT).unwrap();
    first.wait_for_note("holding");
    assert_times_out(caller.call(b"queued", SHORT));
    assert_times_out(caller.wait(&held, 9 * SHORT));
    drop(first);
    let queue = site.queue();
    wait_until("the server to go", || queue.stats().unwrap().receivers == 0);

    let _second = site.spawn("echo");
    assert_eq!(&*caller.call(b"fresh", DEADLINE).unwrap(), b"fresh");
    assert_expired(caller.wait(&held, DEADLINE));
}

fn a_server_sees_the_time_left_and_a_waiting_caller_hears_of_the_expiry(site: Site) {
    let (mut server, mut caller) = (site.server(), site.caller());
    let (envelope, deadline) = (Envelope::default(), Instant::now() + DEADLINE);
    let _timely = caller.start_with_deadline(envelope, b"", deadline).unwrap();
    let late = caller.start_with_deadline(envelope, b"late", Instant::now() + SHORT).unwrap();
    let _plain = caller.start(b"plain", SHORT).unwrap();

    let request = server.recv(DEADLINE).unwrap();
    let (allowed, left) = (deadline - Instant::now(), request.time_left().unwrap());
    assert!(left > allowed / 2 && left < allowed + SHORT, "{left:?} of {allowed:?}");
    assert_times_out(caller.wait(&late, SHORT));
    assert!(request.time_left().unwrap() <= left - SHORT);
    drop(request);

    let request = server.recv(DEADLINE).unwrap();
    assert_eq!((&*request, request.time_left()), (&b"plain"[..], None));
    drop(request);
    assert_expired(caller.wait(&late, DEADLINE));
    assert_eq!(server.expired_requests(), 1);

    let _late = caller.start_with_deadline(envelope, b"", Instant::now()).unwrap();
    wait_until("the expiry", || {
        assert!(server.try_recv().unwrap().is_none());
        server.expired_requests() == 2
    });
}

fn a_typed_call_has_a_deadline(site: Site) {
    #[derive(Debug, serde::Serialize, serde::Deserialize)]
    struct Order(u32);
    impl termline_client::typed::Typed for Order {
        const TAG: u32 = 1;
    }
    let (mut server, mut caller) = (site.server(), expiring(&site.queue()));
    assert_times_out(caller.call_typed::<Order>(&Order(1), SHORT));
    let _call = caller.start_typed(&Order(2), DEADLINE).unwrap();
    let handler = |order: Order| {
        assert_eq!(order.0, 2);
        order
    };
    server.serve_typed(DEADLINE, handler).unwrap();
    assert_eq!(server.expired_requests(), 1);
}

/// The queue is on `c`, and a paused `b` holds the order up on its way there or on its way out.
#[test]
fn an_order_that_an_outage_holds_up_is_not_executed() {
    let Site::Remote(mesh) = Site::start(true) else { unreachable!() };
    for (calls_from, serves_on) in [("a", "c"), ("c", "a"), ("a", "a")] {
        let queue = find(&mesh[serves_on].client());
        let mut server = Server::new(&queue).unwrap();
        let mut caller = expiring(&find(&mesh[calls_from].client()));
        assert_passes_over(&mut server, &mut caller, 0);
        // A remote server's credit lets the queue send the order on while there is time left.
        assert!(server.try_recv().unwrap().is_none());

        mesh["b"].driver().pause();
        let call = caller.start(b"order", SHORT).unwrap();
        assert_times_out(caller.wait(&call, SHORT));
        mesh["b"].driver().signal(Signal::CONT);
        assert_passes_over(&mut server, &mut caller, 1);
        assert_expired(caller.wait(&call, DEADLINE));
        drop(server);
        wait_until("the server to go", || queue.stats().unwrap().receivers == 0);
    }
}

#[test]
#[ignore = "needs unshare(1), time namespaces, and root or user namespaces"]
fn a_server_in_a_time_namespace_keeps_to_the_same_deadlines() {
    let site = Site::start(false);
    let launcher = ["unshare", "--map-current-user", "--time", "--boottime=100000"];
    let _server = Process::spawn(&mut role::command(site.home(), &launcher, &["echo"])).ready();
    let mut caller = expiring(&site.queue());
    assert_eq!(&*caller.call(b"timely", DEADLINE).unwrap(), b"timely");
    let late = caller.start(b"late", Duration::ZERO).unwrap();
    assert_expired(caller.wait(&late, DEADLINE));
}
