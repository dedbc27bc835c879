//! `termline driver`: starting and stopping.

use crate::support::{Host, Signal};

#[test]
fn a_second_driver_is_refused_and_the_first_carries_on() {
    let host = Host::start();
    let second = host.run(&["driver"]);
    assert!(!second.stderr.contains("ready"), "{}", second.stderr);
    second.error(1, &["another driver", host.dir().to_str().unwrap(), "stop it"]);
    assert_eq!(host.stats().pid, host.driver().id());
}

#[test]
fn a_signal_stops_the_driver_and_leaves_no_files() {
    for signal in [Signal::INT, Signal::TERM] {
        let mut host = Host::start();
        let client = host.client();
        let _open = (client.publish("ipc", 1).unwrap(), client.subscribe("ipc", 1).unwrap());
        assert_eq!(host.stop_driver(signal).success(), b"");
        assert_eq!(host.dir().read_dir().unwrap().count(), 0);
    }
}
