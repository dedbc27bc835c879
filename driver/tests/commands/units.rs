//! Sizes and durations mean the same wherever they are typed.

use crate::record::status;
use crate::support::{Host, Process, free_address};

#[test]
fn every_place_takes_the_same_spellings() {
    let mut host = Host::without_driver();
    host.write("driver.toml", "max-relay-memory = \"4MiB\"\nspin = \"1h30m\"");
    let mut check = host.command(&["driver", "--check", "--config", "driver.toml"]);
    check.env("TERMLINE_MAX_IMAGE_MEMORY", "4MiB").env("TERMLINE_SPIN", "1h 30m");
    Process::spawn(&mut check).finish().success();

    host.start_driver(&["--spin", "0.01ms", "--max-image-memory", "1 GiB"]);
    let channel = format!("udp://{}?so-rcvbuf=4MiB&linger=1h30m", free_address());
    let policies = ["--sync", "1h30m", "--max-age", "1h30m", "--max-size", "4MiB"];
    host.run(&[&["record", "start", "tape", &channel][..], &policies].concat()).success();
    let found = status(&host);
    assert_eq!([found.sync_seconds, found.max_age_seconds], [Some(5400.0); 2]);
    assert_eq!(found.max_bytes, Some(4 << 20));
    host.run(&["replay", "tape", "--since", "1h30m"]).success();

    host.run(&["queue", "create", "jobs", "--capacity", "6MiB"]).success();
    assert!(host.run(&["queue", "stat", "jobs"]).text().contains("6.0 MiB"));
    host.run(&["top", "--interval", "1m30s"]).error(2, &["needs a terminal"]);
    host.run(&["dump", "absent", "--bytes", "4MiB"]).error(1, &["absent"]);
}

#[test]
fn every_place_refuses_a_capital_m_with_the_cause_and_the_remedy() {
    let (host, said) = (Host::without_driver(), ["minutes or months", "write m for minutes"]);
    host.write("driver.toml", "spin = \"6M\"");
    for line in [
        "record start tape ipc --max-age 6M",
        "record start tape ipc --sync 6M",
        "replay tape --since 6M",
        "top --interval 6M",
        "driver --check --spin 6M",
        "driver --check --config driver.toml",
        "sub relay://a?timeout=6M",
        "pub udp://127.0.0.1:1?fc=min,t:6M",
    ] {
        host.run(&Vec::from_iter(line.split(' '))).error(2, &said);
    }
    let mut check = host.command(&["driver", "--check"]);
    Process::spawn(check.env("TERMLINE_SPIN", "6M")).finish().error(2, &said);
}

#[test]
fn the_policies_that_stat_shows_read_back() {
    let host = Host::start();
    let start = |[sync, age, size]: [&str; 3]| {
        let policies = ["--sync", sync, "--max-age", age, "--max-size", size];
        host.run(&[&["record", "start", "tape", "ipc"][..], &policies].concat()).success();
    };
    for (typed, shown) in [
        (["250ms", "2h", "3g"], ["0.25s", "2h 0m", "3.0 GiB"]),
        (["1140ms", "1d30m", "1500m"], ["1.14s", "1d 30m", "1500 MiB"]),
        (["1h", "300ms", "20GB"], ["3600s", "300ms", "20 GB"]),
    ] {
        start(typed);
        let (stat, [sync, age, size]) = (host.run(&["stat"]).text(), shown);
        assert!(stat.contains(&format!("sync {sync}, keep {age}, keep {size}")), "{stat}");
        // A running recording refuses policies other than its own.
        start(shown);
        host.run(&["record", "stop", "tape"]).success();
    }
}
