//! `termline group chat`, with each member a process.

use std::time::Duration;

use crate::ORDERS;
use crate::support::{Host, Mesh, Process, Signal, wait_until};

const LINES: usize = 1000;

fn chat(host: &Host, order: &str, args: &[&str]) -> Process {
    host.spawn(&[&["group", "chat", "g", "--order", order], args].concat())
}

/// Has a member on each host say its lines, and checks what all of them print.
fn converse(hosts: &[&Host], args: &[&str]) {
    let lines = |member: usize| (0..LINES).map(move |line| format!("{member} {line}"));
    let members = hosts.len().to_string();
    for order in ORDERS.map(|order| order.to_string()) {
        let args =
            [&["group", "chat", "g", "--order", &order, "--members", &members], args].concat();
        let printed = std::thread::scope(|scope| {
            let start = |(member, host): (usize, &&Host)| {
                let (input, args) = (String::from_iter(lines(member).map(|it| it + "\n")), &args);
                let mut command = host.command(args);
                host.write(&member.to_string(), input);
                command.stdin(std::fs::File::open(host.root().join(member.to_string())).unwrap());
                scope.spawn(move || Process::spawn(&mut command).finish().text())
            };
            let threads = Vec::from_iter(hosts.iter().enumerate().map(start));
            Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
        });
        for text in &printed {
            assert_eq!(text.lines().count(), hosts.len() * LINES, "{order}");
            for member in 0..hosts.len() {
                let theirs = text.lines().filter(|line| line.starts_with(&format!("{member} ")));
                assert!(theirs.eq(lines(member)), "member {member} in {order} order");
            }
            assert!(order != "total" || *text == printed[0], "the total orders differ");
        }
    }
}

#[test]
fn five_members_on_three_nodes_agree() {
    let mesh = Mesh::start("ab bc");
    let hosts = ["a", "a", "b", "c", "c"].map(|node| &mesh[node]);
    converse(&hosts, &["--node", "a", "--count", &(5 * LINES).to_string()]);
    converse(&hosts, &["--node", "b"]);
}

#[test]
fn members_without_a_mesh_end_when_all_inputs_have() {
    converse(&[&Host::start(); 3], &[]);
}

#[test]
fn mistakes_and_the_homes_end_are_errors() {
    let mut host = Host::start();
    let member = chat(&host, "causal", &[]).ready();
    chat(&host, "fifo", &[]).finish().error(1, &["causal", "fifo"]);
    chat(&host, "fifo", &["--node", "a"]).finish().error(1, &["in no mesh"]);
    let _ = chat(&host, "fifo", &["--members", "65"]).finish().exited(2);
    let _ = host.run(&["group", "chat", "a b", "--order", "fifo"]).exited(2);
    let cut_off = ["group", "chat", "h", "--order", "fifo", "--format", "len32"];
    assert!(host.feed(&cut_off, [9, 0, 0, 0, 1]).exited(1).stderr.contains("error: "));
    host.stop_driver(Signal::TERM).success();
    let said = member.wait().exited(1).stderr;
    assert!(said.contains("home") && said.contains("is lost"), "{said}");
}

#[test]
fn idle_members_sleep_and_a_signal_makes_one_leave() {
    let host = Host::start();
    let [first, second] = [(); 2].map(|()| chat(&host, "causal", &[]).ready());
    first.wait_for_note("member 2 has joined");
    // How often each of their threads has left a core.
    let activity = || {
        let tasks = [first.id(), second.id(), host.driver().id()]
            .map(|id| std::fs::read_dir(format!("/proc/{id}/task")).unwrap());
        let read = |task: std::fs::DirEntry| {
            let status = std::fs::read_to_string(task.path().join("status")).unwrap_or_default();
            String::from_iter(status.lines().filter(|line| line.contains("ctxt_switches")))
        };
        Vec::from_iter(tasks.into_iter().flatten().flatten().map(read))
    };
    wait_until("a second without a wake-up", || {
        let before = activity();
        std::thread::sleep(Duration::from_secs(1));
        activity() == before
    });
    second.signal(Signal::INT);
    second.wait().success();
    first.wait_for_note("member 2 has left");
    first.finish().success();
}

#[test]
fn a_member_that_joins_while_another_awaits_its_receipts_is_heard_to_its_end() {
    let host = Host::start();
    let mut slow = chat(&host, "fifo", &[]).ready();
    let mut first = chat(&host, "fifo", &["--members", "2"]).ready();
    first.write("first\n");
    slow.wait_for_output(|output| output == b"first\n");
    slow.close_input();
    slow.wait_for_note("the input has ended");
    slow.pause();
    first.close_input();
    first.wait_for_note("to print this member's messages");

    let mut late = chat(&host, "fifo", &[]).ready();
    first.wait_for_note("member 3 has joined");
    drop(slow);
    first.wait_for_note("has died");
    late.write("late\n");
    late.finish().success();
    assert_eq!(first.finish().text(), "first\nlate\n");
}
