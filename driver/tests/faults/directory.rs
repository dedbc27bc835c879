//! A driver whose directory is taken away.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use termline_client::{Client, Error};
use termline_driver::{Driver, DriverError, DriverOptions};

use crate::support::{DEADLINE, Host, Process, Signal, wait_until};

const LOST: &str = "was removed, moved or replaced";

/// Ways to take a directory, or a part of it, from its driver.
const MISHAPS: [fn(&Path); 8] = [
    |dir| fs::remove_dir_all(dir).unwrap(),
    |dir| fs::remove_file(dir.join("driver.sock")).unwrap(),
    |dir| fs::remove_dir_all(dir.join("logs")).unwrap(),
    |dir| fs::rename(dir.join("logs"), dir.join("aside")).unwrap(),
    |dir| fs::rename(dir, dir.with_file_name("aside")).unwrap(),
    |dir| fs::rename(dir.parent().unwrap(), dir.parent().unwrap().with_file_name("aside")).unwrap(),
    |dir| {
        fs::rename(dir, dir.with_file_name("aside")).unwrap();
        fs::create_dir_all(dir.join("logs")).unwrap();
    },
    |dir| {
        fs::write(dir.join("other"), "").unwrap();
        fs::rename(dir.join("other"), dir.join("driver.sock")).unwrap();
    },
];

/// The logs anywhere under `folder`.
fn logs(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let all = paths.flat_map(|path| if path.is_dir() { logs(&path) } else { vec![path] });
    all.filter(|path| path.extension().is_some_and(|it| it == "log")).collect()
}

fn start(host: &Host, dir: &Path) -> Process {
    host.spawn(&["driver", "--dir", dir.to_str().unwrap()]).ready()
}

#[test]
fn the_command_says_so_tells_its_clients_and_exits_with_1() {
    for mishap in MISHAPS {
        let host = Host::without_driver();
        let dir = host.root().join("run/driver");
        let (driver, client) = (start(&host, &dir), Client::connect_to(&dir).unwrap());
        let mut subscription = client.subscribe("ipc", 1).unwrap();
        let mut publication = client.publish("ipc", 1).unwrap();
        publication.send(b"first", DEADLINE).unwrap();
        subscription.recv(DEADLINE).unwrap();
        publication.send(b"last", DEADLINE).unwrap();

        mishap(&dir);
        driver.wait().error(1, &[dir.to_str().unwrap(), LOST, "start it again"]);
        assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"last");
        let mut errors = (0..2).map(|_| subscription.recv(DEADLINE).map(drop).unwrap_err());
        assert!(errors.any(|error| matches!(error, Error::DriverGone)));
        assert!(publication.offer(b"late").is_err());
        assert_eq!(logs(host.root()), [] as [PathBuf; 0]);
        start(&host, &dir);
    }
}

#[test]
fn a_link_that_is_pointed_elsewhere_is_noticed() {
    let host = Host::without_driver();
    let [real, link, next] = ["real", "link", "next"].map(|name| host.root().join(name));
    fs::create_dir(&real).unwrap();
    std::os::unix::fs::symlink(&real, &link).unwrap();
    let driver = start(&host, &link.join("driver"));
    std::os::unix::fs::symlink(host.root(), &next).unwrap();
    fs::rename(&next, &link).unwrap();
    driver.wait().error(1, &[LOST]);
}

#[test]
fn a_successor_keeps_its_files_and_takes_the_clients() {
    for mishap in [MISHAPS[0], MISHAPS[4]] {
        let mut host = Host::without_driver();
        let first = start(&host, &host.dir());
        let sub = host.spawn(&["sub", "ipc", "--reattach", "--count", "1"]).ready();
        let _old = host.client().publish("ipc", 2).unwrap();
        first.pause();
        mishap(&host.dir());
        host.start_driver(&[]);
        let _new = host.client().publish("ipc", 2).unwrap();

        first.signal(Signal::CONT);
        first.wait().error(1, &[LOST]);
        assert_eq!((host.stats().pid, logs(host.root()).len()), (host.driver().id(), 1));
        host.feed(&["pub", "ipc"], "next\n").success();
        assert_eq!(sub.finish().stdout, b"next\n");
        host.stop_driver(Signal::TERM).success();
    }
}

#[test]
fn a_recording_is_closed_whole_and_resumes() {
    let mut host = Host::without_driver();
    let driver = start(&host, &host.dir());
    host.run(&["record", "start", "tape", "ipc"]).success();
    host.feed(&["pub", "ipc"], "before\n").success();
    fs::remove_dir_all(host.dir()).unwrap();
    driver.wait().error(1, &[LOST]);
    host.start_driver(&[]);
    host.feed(&["pub", "ipc"], "after\n").success();
    assert_eq!(host.run(&["replay", "tape"]).text(), "before\nafter\n");
}

#[test]
fn a_removed_log_is_reported_and_other_changes_are_harmless() {
    let mut host = Host::start();
    let client = host.client();
    drop(client.publish("ipc", 2).unwrap());
    wait_until("the driver to remove its log", || logs(&host.dir()).is_empty());
    fs::write(host.dir().join("note"), "").unwrap();
    fs::remove_file(host.dir().join("note")).unwrap();
    assert!(host.stats().errors.is_empty());

    let _publication = client.publish("ipc", 1).unwrap();
    fs::remove_file(&logs(&host.dir())[0]).unwrap();
    host.driver().wait_for_note("its log's file was removed");
    assert!(host.stats().sessions[0].warning.is_some());
    host.stop_driver(Signal::TERM).success();
}

#[test]
fn an_embedded_or_stepped_driver_stops_and_says_why() {
    for (mishap, stepped) in MISHAPS.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let root = tempfile::tempdir().unwrap();
        let options = DriverOptions::new().dir(root.path().join("run/driver"));
        let (driver, stepper) = match stepped {
            true => Driver::stepped(options).map(|(driver, stepper)| (driver, Some(stepper))),
            false => Driver::start(options).map(|driver| (driver, None)),
        }
        .unwrap();
        let mut subscription =
            Client::connect_to(driver.dir()).unwrap().subscribe("ipc", 1).unwrap();

        mishap(driver.dir());
        assert!(matches!(subscription.recv(DEADLINE), Err(Error::DriverGone)));
        if let Some(mut stepper) = stepper {
            wait_until("the stepper to stop", || {
                stepper.wait(Duration::from_millis(10));
                stepper.step();
                stepper.is_stopped()
            });
        }
        assert!(matches!(driver.wait(), Err(DriverError::DirectoryLost { .. })));
    }
}
