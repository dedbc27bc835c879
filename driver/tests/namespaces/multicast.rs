//! IP multicast over a bridge.

use crate::lan::{Lan, Machine};
use crate::support::{Host, Process, Signal, assert_same, numbered_lines, wait_until};
use crate::transfer::{SMALL, assert_delivered, publish, subscribe};

const IPV4: &str = "udp://239.7.0.1:7000?interface=10.7.0.0/24";
const IPV6: &str = "udp://[ff15::7:1]:7000?interface=[fd07::]/64";

/// Sends to two lossy machines, one of which has two drivers, and to the sender's own driver.
fn carry_to_all(channel: &str, prepare: impl Fn(&Machine)) {
    let lan = Lan::new();
    let machines = lan.machines();
    for machine in &machines {
        machine.lose(0.03);
        prepare(machine);
    }
    let [sender, first, second] = &machines;
    let neighbour = second.namespace.start_host();
    let channel = format!("{channel}&fc=min");
    let remote: [&Host; 3] = [first, second, &neighbour];
    let subs: Vec<_> =
        remote.into_iter().chain([&**sender]).map(|host| subscribe(host, &channel)).collect();
    assert_delivered(publish(sender, &[&channel, "--subscribers", "4"], &SMALL), subs, &SMALL);

    let (once, sent) = (SMALL.len() as u64, sender.counter("bytes_sent"));
    println!("{channel}: sent {:.2} times the input", sent as f64 / once as f64);
    assert!(sent < 2 * once && sender.counter("bytes_resent") > 0);
    assert!(first.filtered().dropped > 0 && second.filtered().dropped > 0);
}

#[test]
#[ignore = "needs root"]
fn ipv4_reaches_every_receiver_by_subnet() {
    carry_to_all(IPV4, |_| {});
}

#[test]
#[ignore = "needs root"]
fn ipv4_reaches_every_receiver_by_device() {
    carry_to_all("udp://239.7.0.1:7000?interface={eth0}", |_| {});
}

#[test]
#[ignore = "needs root"]
fn ipv6_reaches_every_receiver_by_subnet() {
    carry_to_all(IPV6, |_| {});
}

#[test]
#[ignore = "needs root"]
fn ipv6_reaches_every_receiver_by_device() {
    carry_to_all("udp://[ff15::7:1]:7000?interface={eth0}", |_| {});
}

#[test]
#[ignore = "needs root"]
fn ipv6_needs_no_more_than_link_local_addresses() {
    for channel in ["udp://[ff12::7:1]:7000?interface={eth0}", "udp://[ff12::7:1%eth0]:7000?ttl=1"]
    {
        carry_to_all(channel, |machine| {
            machine.namespace.run("ip -6 address flush dev eth0 scope global");
        });
    }
}

#[test]
#[ignore = "needs root"]
fn two_groups_on_one_port_do_not_hear_each_other() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    let groups = ["239.7.0.1", "239.7.0.3", "[ff15::7:1]", "[ff15::7:3]"];
    let channels = groups.map(|group| format!("udp://{group}:7000?interface={{eth0}}"));
    let subs = channels.each_ref().map(|channel| receiver.spawn(&["sub", channel]).ready());
    let inputs = groups.map(|group| numbered_lines(group, 0..10_000));
    for (channel, input) in channels.iter().zip(&inputs) {
        sender.feed(&["pub", channel], input).success();
    }
    for (sub, input) in subs.into_iter().zip(inputs) {
        sub.signal(Signal::TERM);
        assert_same(sub.finish().success(), input);
    }
}

/// A publisher with far more to send than its log holds, and two subscribers on lossy links of
/// which the slow one is paused.
struct Race {
    publisher: Process,
    fast: Process,
    slow: Process,
    input: String,
    machines: [Machine; 3],
    _lan: Lan,
}

impl Race {
    /// Takes further options for the publisher, the fast subscriber and the slow one.
    fn start(group: &str, options: [&str; 3]) -> Self {
        let lan = Lan::new();
        let machines = lan.machines();
        machines.iter().for_each(|machine| machine.lose(0.01));
        let [to, fast, slow] = options.map(|options| format!("{group}&term-length=64k&{options}"));
        let fast = machines[1].spawn(&["sub", &fast, "--until-eos"]).ready();
        let slow = machines[2].spawn(&["sub", &slow, "--until-eos"]).ready();
        let mut publisher = machines[0].spawn(&["pub", &to, "--subscribers", "2"]);
        publisher.write("first\n");
        fast.wait_for_output(|output| output == b"first\n");
        slow.wait_for_output(|output| output == b"first\n");
        slow.pause();
        // These fit a pipe, and at 64 bytes each in the log they fill ten terms.
        let rest = numbered_lines("", 0..10_000);
        publisher.write(&rest);
        Self { publisher, fast, slow, input: format!("first\n{rest}"), machines, _lan: lan }
    }

    fn assert_the_slow_one_sets_the_pace(self) {
        let [sender, fast, _] = &self.machines;
        wait_until("the fast one to reach the slow one's window", || {
            fast.stats().sessions[0].sequence > 2000
        });
        sender.wait_for_rise("control_datagrams_sent", 30);
        assert!(sender.stats().sessions[0].sent.unwrap() <= 3 * (64 << 10));
        self.slow.signal(Signal::CONT);
        assert_delivered(self.publisher, [self.fast, self.slow], self.input.as_bytes());
    }

    fn assert_the_slow_one_is_left_behind_and_told(self) {
        self.fast.wait_for_output(|output| output.ends_with(b"\n9999\n"));
        self.slow.signal(Signal::CONT);
        self.slow.wait_for_output(|output| output.ends_with(b"\n9999\n"));
        self.publisher.finish().error(1, &["only 1 of 2 receivers"]);
        assert_same(self.fast.finish().success(), &self.input);

        let slow = self.slow.finish().exited(1);
        let printed = String::from_utf8(slow.stdout).unwrap();
        let numbers: Vec<u32> = printed.lines().skip(1).map(|line| line.parse().unwrap()).collect();
        assert!(numbers.is_sorted_by(|a, b| a < b));
        let count = |line: &str| -> Option<usize> {
            line.strip_prefix("error: lost ")?.split_once(" messages")?.0.parse().ok()
        };
        let reported: usize = slow.stderr.lines().filter_map(count).sum();
        assert!(reported > 0 && reported + numbers.len() == 10_000, "{}", slow.stderr);
    }
}

#[test]
#[ignore = "needs root"]
fn min_waits_for_the_slowest() {
    for group in [IPV4, IPV6] {
        Race::start(group, ["fc=min", "alias=fast", "alias=slow"])
            .assert_the_slow_one_sets_the_pace();
    }
}

#[test]
#[ignore = "needs root"]
fn max_follows_the_fastest() {
    for group in [IPV4, IPV6] {
        Race::start(group, ["fc=max", "alias=fast", "alias=slow"])
            .assert_the_slow_one_is_left_behind_and_told();
    }
}

#[test]
#[ignore = "needs root"]
fn tagged_waits_only_for_those_with_the_tag() {
    for group in [IPV4, IPV6] {
        Race::start(group, ["fc=tagged,g:5", "gtag=5", "gtag=5"])
            .assert_the_slow_one_sets_the_pace();
        Race::start(group, ["fc=tagged,g:5", "gtag=5", "gtag=6"])
            .assert_the_slow_one_is_left_behind_and_told();
    }
}
