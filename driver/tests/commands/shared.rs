//! Several publishers on one stream.

use crate::support::{Host, Process, assert_same, numbered_lines, wait_until};

#[test]
fn three_subscribers_see_four_shared_publishers_in_one_order() {
    const EACH: u64 = 100_000;
    let host = Host::start();
    // Lengths that differ make claims end at different places in a term.
    let prefixes = [("a", 1), ("b", 30), ("c", 100), ("d", 170)].map(|(name, n)| name.repeat(n));
    let inputs = prefixes.each_ref().map(|prefix| numbered_lines(prefix, 0..EACH));
    let subs = [(); 3].map(|()| host.spawn(&["sub", "ipc", "--until-eos"]).ready());
    let arguments = ["pub", "ipc?term-length=64k", "--shared", "--subscribers", "3"];
    let mut publishers = [(); 4].map(|()| host.spawn(&arguments));
    wait_until(
        "all four to share a log",
        || matches!(&host.stats().sessions[..], [log] if log.publishers.len() == 4),
    );
    assert_eq!(host.stats().sessions[0].term_length, 64 << 10);

    std::thread::scope(|scope| {
        for (publisher, input) in publishers.iter_mut().zip(&inputs) {
            scope.spawn(move || publisher.write(input));
        }
    });
    for publisher in publishers {
        publisher.finish().success();
    }
    let [first, second, third] = subs.map(|sub| sub.finish().text());
    assert_same(second, &first);
    assert_same(third, &first);
    assert_eq!(first.lines().count() as u64, 4 * EACH);
    for (prefix, input) in prefixes.iter().zip(&inputs) {
        let own = first.split_inclusive('\n').filter(|line| line.starts_with(prefix));
        assert_same(own.collect::<String>(), input);
    }
    let turns = first.lines().zip(first.lines().skip(1)).filter(|(a, b)| a[..1] != b[..1]);
    assert!(turns.count() > 3, "the publishers ran one after another");
}

#[test]
fn the_end_of_the_stream_is_the_end_of_its_last_session() {
    let host = Host::start();
    let sub = host.spawn(&["sub", "ipc", "--until-eos"]).ready();
    let say = |publisher: &mut Process, line: &str| {
        publisher.write(line);
        sub.wait_for_output(|output| output.ends_with(line.as_bytes()));
    };
    let [mut early, mut late] = [(); 2].map(|()| host.spawn(&["pub", "ipc"]));
    say(&mut early, "one\n");
    say(&mut late, "two\n");
    early.finish().success();
    wait_until("the first session to be over", || host.stats().sessions.len() == 1);
    say(&mut late, "three\n");
    late.finish().success();
    assert_eq!(sub.finish().text(), "one\ntwo\nthree\n");
}
