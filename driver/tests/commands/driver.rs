//! `termline driver`: starting and stopping.

use crate::support::{Host, Process, Signal};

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

#[test]
fn a_killed_driver_is_replaced_without_any_clean_up() {
    let mut host = Host::start();
    let _open = host.client().publish("ipc", 1).unwrap();
    let _ = host.stop_driver(Signal::KILL);
    host.run(&["stat"]).error(1, &["no driver"]);
    host.start_driver(&[]);
    assert_eq!(host.stats().sessions.len(), 0);
    host.stop_driver(Signal::TERM).success();
    assert_eq!(host.dir().read_dir().unwrap().count(), 0);
}

#[test]
fn a_cpu_that_is_not_there_is_named() {
    let outcome = Host::without_driver().run(&["driver", "--cpus", "99999"]);
    outcome.error(1, &["CPU 99999", "choose a CPU"]);
}

#[test]
fn the_flag_names_the_directory_before_the_environment_does() {
    let host = Host::start_with(&["--dir", "other place"]);
    host.run(&["stat"]).error(1, &["no driver"]);
    host.run(&["stat", "--dir", "other place"]).success();
    host.run(&["--dir", "other place", "stat"]).success();
}

#[test]
fn it_raises_its_descriptor_limit_and_outlives_an_ignored_hangup() {
    let host = Host::without_driver();
    let mut shell = Process::command("sh");
    shell.args(["-c", r#"ulimit -Sn 64; trap "" HUP; exec "$0" driver --archive "$1""#]);
    shell.arg(env!("CARGO_BIN_EXE_termline")).arg(host.archive());
    shell.envs(host.command(&[]).get_envs().filter_map(|(name, value)| Some((name, value?))));
    let driver = Process::spawn(&mut shell).ready();
    driver.signal(Signal::HUP);
    let client = host.client();
    let open: Vec<_> =
        (0..100).map(|id| client.publish("ipc?term-length=64k", id).unwrap()).collect();
    assert_eq!(host.stats().sessions.len(), open.len());
}
