//! A NAT that gives a peer another port.

use crate::gateway::Gateway;
use crate::support::Conversation;

/// Changes the inside machine's port twice, and checks that its peer follows without a timeout.
fn follow(net: &Gateway, mut talk: Conversation) {
    for port in [40_001, 40_002] {
        net.map(7100, port);
        talk.say();
        talk.wait_until_heard();
    }
    talk.finish();
    assert_eq!(net.outside.counter("migrations"), 2);
    for machine in [&net.inside, &net.outside] {
        assert_eq!(
            machine.counter("senders_timed_out") + machine.counter("receivers_timed_out"),
            0
        );
    }
}

/// Runs `test` with the outside machine's address, and the inside one's, in both families, plain and
/// encrypted.
fn on_each_network(test: impl Fn(&Gateway, &str, &str)) {
    for encrypted in [false, true] {
        let net = Gateway::new(encrypted);
        net.map(7100, 40_000);
        test(&net, "10.7.0.2", "10.6.0.2");
        let net = Gateway::new(encrypted);
        net.map(7100, 40_000);
        test(&net, "[fd07::2]", "[fd06::2]");
    }
}

#[test]
#[ignore = "needs root"]
pub fn a_receiver_follows_its_sender() {
    on_each_network(|net, outside, inside| {
        let at = format!("udp://{outside}:7000");
        let to = format!("{at}?interface={inside}:7100");
        follow(
            net,
            Conversation::start((&net.inside, &[&to]), (&net.outside, &[&at, "--until-eos"])),
        );
    });
}

#[test]
#[ignore = "needs root"]
fn a_dynamic_publisher_follows_its_receiver() {
    on_each_network(|net, outside, inside| {
        let to = format!("aeron:udp?control={outside}:7000|control-mode=dynamic");
        let at = format!("{to}|endpoint={inside}:7100");
        follow(
            net,
            Conversation::start((&net.outside, &[&to]), (&net.inside, &[&at, "--until-eos"])),
        );
    });
}
