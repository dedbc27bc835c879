//! Clients that write over a log, or cut its file short.

use std::time::Duration;

use termline_client::{EndReason, Error};

use crate::log_file::{BLOCK, LogFile, WRITERS};
use crate::messages::{message, number_of, publish};
use crate::support::{
    DEADLINE, Host, Mesh, Process, Signal, free_address, numbered_lines, wait_until,
};

/// Two nodes with a relay between them, and every kind of way from the first to the last.
struct Stage {
    mesh: Mesh,
    udp: String,
}

/// A host, and how it names a channel.
type End<'a> = (&'a Host, &'a str);

impl Stage {
    fn new() -> Self {
        Self { mesh: Mesh::start("ab bc"), udp: format!("udp://{}", free_address()) }
    }

    fn ways(&self) -> [(End<'_>, End<'_>); 3] {
        let (a, c) = (&self.mesh["a"], &self.mesh["c"]);
        [
            ((a, "ipc"), (a, "ipc")),
            ((a, &self.udp), (c, &self.udp)),
            ((a, "relay://c"), (c, "relay://c")),
        ]
    }

    /// Sees a new stream flow on each way, and every driver come to rest.
    fn assert_well(&self) {
        for ((from, out), (to, into)) in self.ways() {
            let stream = fastrand::i32(1 << 20..);
            let mut subscription = to.client().subscribe(into, stream).unwrap();
            let mut publication = publish(&from.client(), &small(out), stream, false);
            publication.send(&message(1, 5000), DEADLINE).unwrap();
            assert_eq!(number_of(&subscription.recv(DEADLINE).unwrap()), 1);
        }
        self.mesh.hosts().for_each(wait_for_rest);
    }

    fn stop(mut self) {
        ["a", "b", "c"]
            .into_iter()
            .for_each(|node| drop(self.mesh[node].stop_driver(Signal::TERM).success()));
    }
}

fn small(channel: &str) -> String {
    format!("{channel}?term-length=64k")
}

/// A thread that loops is always runnable, however little of a processor it is given.
#[track_caller]
fn wait_for_rest(host: &Host) {
    let mut calm = 0;
    wait_until("the driver to rest", || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", host.driver().id())).unwrap();
        let mut states =
            threads.flatten().flat_map(|it| std::fs::read_to_string(it.path().join("status")));
        calm = if states.any(|status| status.contains("State:\tR")) { 0 } else { calm + 1 };
        calm == 10
    });
}

/// A `pub` and a `sub` on `stream`, once every term of their logs has been used.
fn converse((from, out): End, (to, into): End, stream: i32, flags: &[&str]) -> [Process; 2] {
    let (stream, lines) = (stream.to_string(), numbered_lines("", 0..5000));
    let sub = to.spawn(&["sub", into, "--stream", &stream, "--until-eos"]).ready();
    let mut publisher = from.spawn(&[&["pub", &small(out), "--stream", &stream], flags].concat());
    publisher.write(&lines);
    sub.wait_for_output(|output| output == lines.as_bytes());
    [publisher, sub]
}

/// Fills one part of the log, or sets some of the words that are in use to awkward values.
fn scribble(log: &LogFile, rng: &mut fastrand::Rng) {
    let parts = [0, log.marks, log.index, log.trailer, log.length - 256, log.length];
    if rng.u8(..3) == 0 {
        let (part, byte) = (rng.usize(..5), rng.choice([Some(0), Some(0xff), None]).unwrap());
        return log.fill(parts[part]..parts[part + 1], || byte.unwrap_or_else(|| rng.u8(..)));
    }
    for _ in 0..rng.u8(1..12) {
        let offset = match rng.u8(..6) {
            0 => (log.tail + 32 * rng.u64(..8) + 8 * rng.u64(..2)) % log.marks,
            1 => log.trailer + 2 * BLOCK + 8 * rng.u64(..14),
            2 => log.trailer + (WRITERS + rng.u64(..3)) * BLOCK + 8 * rng.u64(..2),
            _ => log.trailer + rng.u64(..9) * BLOCK + 8 * rng.u64(..5),
        };
        let near_a_power = (1u64 << rng.u8(..64)).wrapping_add_signed(rng.i64(-2..3));
        let values = [rng.u64(..9), 64 * rng.u64(..1 << 14), near_a_power, u64::MAX, rng.u64(..)];
        log.set(offset, rng.choice(values).unwrap());
    }
}

#[test]
fn no_scribble_disturbs_a_driver_a_recorder_or_another_stream() {
    let seed = std::env::var("TERMLINE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (stage, mut rng, mut streams) = (Stage::new(), fastrand::Rng::with_seed(seed), 1..);
    let mut victims = Vec::new();
    for (out @ (from, channel), (to, into)) in stage.ways() {
        for (round, stream) in (0..16).zip(&mut streams) {
            let (shared, name) = (round % 2 == 0, format!("tape{stream}"));
            to.run(&["record", "start", &name, into, "--stream", &stream.to_string()]).success();
            let [mut publisher, sub] =
                converse(out, (to, into), stream, &["--shared"][..shared.into()]);
            let mut second = shared.then(|| publish(&from.client(), channel, stream, true));
            let log = LogFile::of(if round % 4 < 2 { from } else { to }, stream);
            publisher.write("more\n".repeat(rng.usize(..2) * 2000));
            scribble(&log, &mut rng);
            if let Some(second) = &mut second {
                (0..100).for_each(|number| _ = second.offer(&message(number, 1000)));
            }
            // A subscriber that comes and goes wakes all who use the log.
            drop(to.client().subscribe(into, stream));
            victims.push((sub, rng.bool().then_some(publisher), second.filter(|_| rng.bool())));
        }
        stage.assert_well();
    }
    drop(victims);
    stage.assert_well();
    for node in ["a", "c"] {
        let recordings = stage.mesh[node].stats().recordings;
        assert!(recordings.iter().all(|it| it.state == "recording"), "{recordings:?}");
        stage.mesh[node].run(&["archive", "verify"]).success();
    }
    stage.stop();
}

#[test]
fn a_bad_frame_in_a_log_that_has_been_closed_ends_its_sending() {
    let stage = Stage::new();
    for ((from, out), (to, into)) in stage.ways().into_iter().skip(1) {
        let mut subscription = to.client().subscribe(into, 1).unwrap();
        let mut publication = publish(&from.client(), &small(out), 1, false);
        // The subscriber's window keeps the last of these from being sent.
        (0..180).for_each(|number| _ = publication.send(&message(number, 992), DEADLINE).unwrap());
        LogFile::of(from, 1).set(179 << 10, u64::MAX);
        drop(publication);
        wait_until("the close", || from.stats().sessions.iter().all(|it| it.ended.is_some()));
        let end = (0..180).find_map(|_| subscription.recv(DEADLINE).err());
        assert!(
            matches!(end, Some(Error::SessionBroken { reason: EndReason::Corrupt, .. })),
            "{end:?}"
        );
        drop(subscription);
        wait_until("the log to go", || from.stats().sessions.is_empty());
    }
    stage.assert_well();
}

#[test]
fn a_scribbled_pin_does_not_keep_a_log_for_ever() {
    let host = Host::start();
    let subscription = host.client().subscribe("ipc", 1).unwrap();
    let mut publication = publish(&host.client(), "ipc", 1, true);
    publication.send(b"one", Duration::ZERO).unwrap();
    let log = LogFile::of(&host, 1);
    // Two writers are counted, and both seem to be in a claim at the start.
    for (block, value) in [(3, 2), (WRITERS, 1), (WRITERS + 1, 1)] {
        log.set_in_trailer(block, 1, value);
    }
    drop((publication, subscription));
    wait_until("the log to go", || host.stats().sessions.is_empty());
}

#[test]
fn a_truncated_log_ends_its_own_stream_as_corrupt_and_no_other() {
    let (stage, mut streams) = (Stage::new(), 1..);
    for (out @ (from, _), at @ (to, into)) in stage.ways() {
        let cuts = [(from, 0), (from, 4 << 16), (to, 0), (to, 100_000)];
        for ((host, length), stream) in cuts.into_iter().zip(&mut streams) {
            let name = format!("tape{stream}");
            to.run(&["record", "start", &name, into, "--stream", &stream.to_string()]).success();
            let [publisher, sub] = converse(out, at, stream, &["--shared"][..stream as usize % 2]);
            LogFile::of(host, stream).file.set_len(length).unwrap();
            // Nobody need be killed by it, whatever each makes of its end.
            assert!(publisher.finish().status.code().is_some());
            let outcome = sub.finish().exited(1);
            assert!(outcome.stderr.contains("its log is corrupt"), "{}", outcome.stderr);
            to.run(&["record", "stop", &name]).success();
        }
    }
    stage.assert_well();
    stage
        .mesh
        .hosts()
        .for_each(|host| wait_until("the logs to go", || host.stats().sessions.is_empty()));
    stage.stop();
}

#[test]
fn any_other_bus_error_is_still_fatal() {
    use std::os::unix::process::ExitStatusExt;

    use rustix::mm::{MapFlags, ProtFlags, mmap};
    use rustix::process::{Resource, Rlimit, setrlimit};

    crate::role::play(|client, _| {
        termline_client::catch_truncation();
        let (_publication, empty) =
            (client.publish("ipc", 1).unwrap(), tempfile::tempfile().unwrap());
        setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
        // SAFETY: the mapping is new, and reading it ends the process.
        unsafe {
            let page = mmap(std::ptr::null_mut(), 1, ProtFlags::READ, MapFlags::SHARED, empty, 0);
            page.unwrap().cast::<u8>().read_volatile();
        }
    });
    let host = Host::start();
    assert_eq!(crate::role::cast(&host, &[]).finish().status.signal(), Some(libc::SIGBUS));
}
