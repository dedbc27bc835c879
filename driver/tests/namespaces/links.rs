//! Links that go down and come up again.

use crate::lan::Lan;
use crate::support::{Conversation, Signal, wait_until};

const CHANNEL: &str = "udp://10.7.0.2:7000";

#[test]
#[ignore = "needs root"]
fn a_short_outage_at_either_end_loses_nothing() {
    for channel in [CHANNEL, "udp://239.7.0.1:7000?interface={eth0}&fc=min"] {
        let lan = Lan::new();
        let [sender, receiver] = lan.machines();
        let mut talk =
            Conversation::start((&sender, &[channel]), (&receiver, &[channel, "--until-eos"]));
        for machine in [&sender, &receiver] {
            machine.namespace.run("ip link set eth0 down");
            talk.say();
            sender.wait_for_rise("control_datagrams_sent", 30);
            machine.namespace.run("ip link set eth0 up");
            talk.wait_until_heard();
        }
        talk.finish();
        let errors = sender.stats().errors;
        assert!(errors.iter().any(|error| error.message.contains("cannot send to")), "{errors:?}");
    }
}

#[test]
#[ignore = "needs root"]
pub fn a_long_outage_is_reported_at_both_ends_and_the_stream_then_goes_on() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    let mut patient =
        Conversation::start((&sender, &[CHANNEL, "--keep-waiting"]), (&receiver, &[CHANNEL]));
    let second = [CHANNEL, "--stream", "2"];
    let mut hasty = Conversation::start((&sender, &second), (&receiver, &second));

    lan.plug(2, false);
    patient.say();
    hasty.say();
    hasty.publisher.finish().error(1, &["reached nobody"]);
    patient.sub.wait_for_note("the sender went silent");
    wait_until("both timeouts", || sender.counter("receivers_timed_out") == 2);
    patient.say();
    patient.publisher.wait_for_note("waiting for 1 receiver");

    lan.plug(2, true);
    patient.wait_until_heard();
    patient.publisher.finish().success();
    patient.sub.signal(Signal::TERM);
    patient.sub.finish().error(1, &["broke off", "the sender went silent"]);
}
