//! The wall clock steps, for the commands under test alone.

use std::fs;
use std::time::{Duration, SystemTime};

use crate::support::*;

/// A host whose commands see the wall clock shifted by what its file `offset` says.
fn shifted_host() -> Host {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    assert!(fs::exists(&library).unwrap(), "install libfaketime");
    Host::start_through(|root| {
        fs::write(root.join("offset"), "+0").unwrap();
        let file = format!("FAKETIME_TIMESTAMP_FILE={}", root.join("offset").display());
        let preload = format!("LD_PRELOAD={library}");
        let words = ["env", &preload, &file, "FAKETIME_NO_CACHE=1", "DONT_FAKE_MONOTONIC=1"];
        words.map(String::from).into()
    })
}

#[test]
#[ignore = "needs libfaketime, and root to keep its files out of /dev/shm"]
fn nothing_times_out_or_hangs_when_the_clock_steps_either_way() {
    crate::private_shm::with_private_shm(|| {
        const YEAR: Duration = Duration::from_secs(365 * 86_400);
        let mut hosts = [shifted_host(), shifted_host()];
        let addresses = [("a", free_address()), ("b", free_address())];
        for (host, (name, _)) in hosts.iter_mut().zip(addresses) {
            host.write("mesh.toml", topology(&links("ab"), addresses));
            host.stop_driver(Signal::TERM).success();
            host.start_driver(&["--node", name, "--topology", "mesh.toml"]);
        }
        let [a, b] = &hosts;
        let udp = format!("udp://{}", free_address());
        let mut talks = [(a, "ipc"), (b, &udp), (b, "relay://b")].map(|(to, channel)| {
            Conversation::start((a, &[channel]), (to, &[channel, "--until-eos"]))
        });
        a.run(&["record", "start", "tape", "ipc"]).success();
        let follower = a.spawn(&["replay", "tape", "--follow", "--count", "3000"]);

        for offsets in [["+730d", "-730d"], ["-730d", "+730d"], ["+0", "+0"]] {
            for (host, offset) in hosts.iter().zip(offsets) {
                host.write("next", offset);
                fs::rename(host.root().join("next"), host.root().join("offset")).unwrap();
            }
            // Timers go on firing.
            hosts.iter().for_each(|host| host.wait_for_rise("control_datagrams_sent", 4));
            for talk in &mut talks {
                talk.say();
                talk.wait_until_heard();
            }
            wait_until("the recording", || a.stats().sessions.iter().all(|it| it.lag == 0));
            a.run(&["record", "sync", "tape"]).success();
        }
        talks.into_iter().for_each(Conversation::finish);
        assert_same(follower.finish().success(), numbered_lines("line ", 1000..4000));
        for host in &hosts {
            assert_eq!(host.counter("receivers_timed_out") + host.counter("senders_timed_out"), 0);
        }

        // The recorded times show that the driver saw the steps.
        let (mut replay, now) = (a.client().replay("tape").unwrap(), SystemTime::now());
        let late_start = replay.recv(DEADLINE).map(drop);
        assert!(matches!(late_start, Err(termline_client::Error::Loss(_))), "{late_start:?}");
        let times = Vec::from_iter((0..2000).map(|_| replay.recv_timed(DEADLINE).unwrap().1));
        assert!(times[0] > now + YEAR && times[1999] < now - YEAR);
    });
}
