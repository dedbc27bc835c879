//! Creating, joining, leaving and dying.

use std::time::Duration;

use termline_client::group::{Group, GroupError, GroupEvent, GroupOptions, MemberId, Order, To};
use termline_client::{Circuit, Error, LONE_NODE, Listener};

use crate::support::{DEADLINE, Host, Mesh, Signal, wait_until};
use crate::{ORDERS, gather, message, next};

#[track_caller]
fn failure<T: std::fmt::Debug>(outcome: Result<T, Error>) -> GroupError {
    match outcome {
        Err(Error::Group(error)) => error,
        other => panic!("{other:?} in place of a group's error"),
    }
}

#[test]
fn a_name_has_one_order_until_its_group_is_empty() {
    let host = Host::start();
    let join = |options: GroupOptions| Group::join_with(&host.client(), "g", options, DEADLINE);
    let fifo = || GroupOptions::new(Order::Fifo);
    assert_eq!(failure(join(fifo().existing_only())), GroupError::NotFound("g".into()));

    let groups = std::thread::scope(|scope| {
        [(); 6].map(|()| scope.spawn(|| join(fifo()).unwrap())).map(|it| it.join().unwrap())
    });
    let mut ids = groups.each_ref().map(|group| group.id().0);
    ids.sort();
    assert_eq!(ids, [1, 2, 3, 4, 5, 6]);
    assert_eq!(failure(join(fifo().create_only())), GroupError::Exists("g".into()));
    let refusal = failure(join(GroupOptions::new(Order::Total))).to_string();
    assert!(refusal.contains("has fifo order, not total"), "{refusal}");

    groups.iter().for_each(|group| group.leave(DEADLINE).unwrap());
    assert_eq!(failure(groups[0].send(To::All, b"", DEADLINE)), GroupError::Left);
    assert_eq!(join(GroupOptions::new(Order::Total).create_only()).unwrap().id(), MemberId(1));
    drop(groups);
    wait_until("the streams to go", || host.stats().sessions.is_empty());
    wait_until("no client but the one that asks", || host.stats().clients == 1);
}

#[test]
fn a_late_member_starts_clean_and_a_leaver_is_heard_to_its_end() {
    let mesh = Mesh::start("ab");
    for order in ORDERS {
        let options = GroupOptions::new(order).home("a");
        let [idle, busy] = gather([&mesh["a"]; 2], &options);
        idle.send(To::All, b"early", DEADLINE).unwrap();
        assert_eq!(message(&busy).1, b"early");

        let late = Group::join_with(&mesh["b"].client(), "g", options.clone(), DEADLINE).unwrap();
        assert_eq!(Vec::from_iter(late.members().into_iter().map(|it| it.node)), ["a", "a", "b"]);
        assert!(matches!(next(&busy), GroupEvent::Joined(member) if member.id == late.id()));
        (0..2000u32).for_each(|n| busy.send(To::All, &n.to_le_bytes(), DEADLINE).unwrap());
        busy.leave(DEADLINE).unwrap();
        (0..2000u32).for_each(|n| assert_eq!(message(&late), (busy.id(), n.to_le_bytes().into())));
        assert_eq!(next(&late), GroupEvent::Left(busy.id()));
        let refusal = failure(late.send(To::Member(busy.id()), b"", DEADLINE));
        assert_eq!(refusal, GroupError::NoSuchMember(busy.id()));
    }
}

#[test]
fn killing_a_member_that_holds_the_others_back_frees_them() {
    let host = Host::start();
    for order in ORDERS {
        let [group] = gather([&host], &GroupOptions::new(order));
        let victim = host.spawn(&["group", "chat", "g", "--order", &order.to_string()]).ready();
        let GroupEvent::Joined(member) = next(&group) else { panic!("no member joined") };
        victim.pause();
        let send = || group.send(To::Member(member.id), &[0; 100_000], Duration::from_millis(200));
        assert!((0..100).any(|_| matches!(send(), Err(Error::TimedOut(_)))));
        victim.signal(Signal::KILL);
        assert_eq!(next(&group), GroupEvent::Failed(member.id));
        group.send(To::All, b"on", DEADLINE).unwrap();
        assert_eq!(message(&group).1, b"on");
    }
}

#[test]
fn a_dead_node_is_an_event_and_a_dead_home_an_error() {
    let mut mesh = Mesh::start("ab bc");
    let groups = ORDERS.map(|order| {
        let options = GroupOptions::new(order).home("b").outage(Duration::from_secs(4));
        let name = order.to_string();
        ["c", "a"].map(|at| {
            Group::join_with(&mesh[at].client(), &name, options.clone(), DEADLINE).unwrap()
        })
    });
    let _ = mesh["c"].stop_driver(Signal::KILL);
    for [lost, survivor] in &groups {
        survivor.send(To::All, b"meanwhile", DEADLINE).unwrap();
        let events = [next(survivor), next(survivor)];
        assert!(events.contains(&GroupEvent::Failed(lost.id())), "{events:?}");
        survivor.flush(DEADLINE).unwrap();
        let end = std::iter::repeat_with(|| lost.recv(DEADLINE)).find_map(Result::err);
        assert!(matches!(end, Some(Error::DriverGone)), "{end:?}");
    }
    let _ = mesh["b"].stop_driver(Signal::KILL);
    for [_, survivor] in &groups {
        let end = failure(survivor.recv(DEADLINE));
        assert!(matches!(&end, GroupError::HomeLost { node, .. } if node == "b"), "{end}");
        assert_eq!(failure(survivor.send(To::All, b"", DEADLINE)), end);
    }
}

#[test]
fn a_member_that_fails_in_the_middle_of_a_message_harms_no_other() {
    let mesh = Mesh::start("ab");
    let options = GroupOptions::new(Order::Fifo).home("b");
    let [doomed, slow, witness] = gather(["a", "b", "b"].map(|node| &mesh[node]), &options);
    let (id, long) = (doomed.id(), vec![0xff; 150_000]);
    let send = |timeout| doomed.send(To::Member(slow.id()), &long, timeout);
    // That is more than a member's buffer takes. The rest fills the stream.
    (0..30).for_each(|_| send(DEADLINE).unwrap());
    assert!((0..100).any(|_| matches!(send(Duration::from_millis(300)), Err(Error::TimedOut(_)))));
    let inbox = mesh["a"].stats().sessions.iter().find(|it| it.kind == "shared").unwrap().stream;
    drop(doomed);
    assert_eq!(next(&witness), GroupEvent::Failed(id));
    // Its driver delivers the rest of its log only after the event.
    mesh["a"].driver().pause();
    while next(&slow) != GroupEvent::Failed(id) {}
    mesh["a"].driver().signal(Signal::CONT);
    let is_left = |host: &Host| host.stats().sessions.iter().any(|it| it.stream == inbox);
    wait_until("its stream to be read to the end", || !mesh.hosts().any(is_left));
    witness.send(To::All, b"on", DEADLINE).unwrap();
    assert_eq!(message(&slow).1, b"on");
}

/// Runs `body` while the driver of `host` can make no log.
fn without_room(host: &Host, body: impl FnOnce()) {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
    let driver = Pid::from_raw(host.driver().id() as i32);
    // The standard streams take all three descriptors.
    let none_free = Rlimit { current: Some(3), ..getrlimit(Resource::Nofile) };
    let usual = prlimit(driver, Resource::Nofile, none_free).unwrap();
    body();
    prlimit(driver, Resource::Nofile, usual).unwrap();
}

#[test]
fn a_lack_of_room_for_a_stream_fails_one_send_and_no_member() {
    let host = Host::start();
    let [first, second] = gather([&host; 2], &GroupOptions::new(Order::Causal));
    without_room(&host, || {
        assert!(matches!(first.send(To::All, b"refused", DEADLINE), Err(Error::Refused { .. })));
    });
    first.send(To::All, b"next", DEADLINE).unwrap();
    assert!([first, second].iter().all(|group| message(group).1 == b"next"));
}

#[test]
fn a_lack_of_room_on_the_receivers_node_only_delays_a_message() {
    let mesh = Mesh::start("ab");
    let options = GroupOptions::new(Order::Fifo).home("a");
    let [sender, receiver] = gather([&mesh["a"], &mesh["b"]], &options);
    without_room(&mesh["b"], || {
        sender.send(To::All, b"delayed", DEADLINE).unwrap();
        mesh["b"].driver().wait_for_note("cannot make a log");
    });
    assert_eq!(message(&receiver).1, b"delayed");
}

#[test]
fn a_members_own_driver_is_not_taken_for_the_home() {
    let mut mesh = Mesh::start("ab");
    let options = GroupOptions::new(Order::Total).home("a");
    let groups = gather([&mesh["b"]; 8], &options);
    let _ = mesh["b"].stop_driver(Signal::TERM);
    for group in groups {
        let end = std::iter::repeat_with(|| group.recv(DEADLINE)).find_map(Result::err);
        assert!(matches!(end, Some(Error::DriverGone)), "{end:?}");
    }
    let hasty = options.outage(Duration::from_secs(1));
    let refusal = Group::join_with(&mesh["a"].client(), "g", hasty, DEADLINE).unwrap_err();
    assert!(refusal.to_string().contains("at least 3s, not 1s"), "{refusal}");
}

#[test]
fn circuits_work_without_a_mesh() {
    let host = Host::start();
    let (client, caller) = (host.client(), host.client());
    let listener = Listener::bind(&client, "echo").unwrap();
    let caller = std::thread::spawn(move || {
        let mut circuit = Circuit::connect(&caller, LONE_NODE, "echo", DEADLINE).unwrap();
        circuit.send(b"hello", DEADLINE).unwrap();
    });
    let mut circuit = listener.accept(DEADLINE).unwrap().accept(DEADLINE).unwrap();
    assert_eq!(circuit.recv(DEADLINE).unwrap().payload(), b"hello");
    assert!(matches!(circuit.recv(DEADLINE), Err(Error::CircuitEnded(_))));
    caller.join().unwrap();
}
