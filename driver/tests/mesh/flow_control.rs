//! Destinations that hold a stream, and destinations that must not.

use crate::support::*;

/// More than a log holds.
const LINES: u64 = 150_000;

/// Starts `pub` on a, with subscribers on c and d that have these options and have had a line.
fn start(mesh: &Mesh, options: &str, subscribers: [&str; 2]) -> (Process, [Process; 2]) {
    let subs = [("c", subscribers[0]), ("d", subscribers[1])].map(|(node, options)| {
        mesh[node].spawn(&["sub", &format!("relay://{node}{options}"), "--until-eos"]).ready()
    });
    let mut publisher =
        mesh["a"].spawn(&["pub", &format!("relay://c,d{options}"), "--subscribers", "2"]);
    publisher.write(numbered_lines("", 0..1));
    subs.iter().for_each(|sub| sub.wait_for_output(|output| !output.is_empty()));
    (publisher, subs)
}

#[test]
fn a_node_that_need_not_be_waited_for_is_left_behind_and_told() {
    let mesh = Mesh::start("ab bc bd");
    for (options, subscribers) in [
        ("", ["", "?tether=false"]),
        ("?fc=max", ["", ""]),
        ("?fc=tagged,g:7", ["?gtag=7", ""]),
        ("?fc=min,t:500ms", ["", ""]),
    ] {
        let (mut publisher, [live, paused]) = start(&mesh, options, subscribers);
        mesh["d"].driver().pause();
        publisher.write(numbered_lines("", 1..LINES));
        publisher.finish().error(1, &["1 of"]);
        assert_same(live.finish().success(), numbered_lines("", 0..LINES));

        mesh["d"].driver().signal(Signal::CONT);
        let outcome = paused.finish();
        assert!(outcome.stderr.contains("lost"), "{options}: {}", outcome.stderr);
        mesh.wait_for_routes();
    }
}

#[test]
fn stat_names_the_node_that_holds_a_stream() {
    let mesh = Mesh::start("ab bc bd");
    let (mut publisher, subs) = start(&mesh, "", ["", ""]);
    subs[1].pause();
    publisher.write(numbered_lines("", 1..1000));
    wait_until("d to be named", || mesh["a"].run(&["stat"]).text().contains("held by node d,"));
    subs[1].signal(Signal::CONT);
    publisher.finish().success();
    subs.into_iter()
        .for_each(|sub| assert_same(sub.finish().success(), numbered_lines("", 0..1000)));
}

#[test]
fn the_subscribers_of_one_node_must_agree_on_their_tag() {
    let mesh = Mesh::start("ab");
    let _first = mesh["a"].spawn(&["sub", "relay://a?gtag=1"]).ready();
    mesh["a"].run(&["sub", "relay://a?gtag=2"]).error(1, &["gtag must be as in"]);
}
