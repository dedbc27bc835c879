//! `termline dump`.

use std::fs;
use std::path::Path;

use serde_json::Value;
use termline_log::archive::Timestamp;
use termline_log::inspect::{Inspection, Selection};
use termline_log::{Log, LogKind, LogParams, Sequence, Writer};

use crate::support::{Host, free_address, noise, numbered_lines, wait_until};

fn dump(host: &Host, file: impl AsRef<Path>, args: &[&str]) -> Value {
    let args = [&["dump", "--json", file.as_ref().to_str().unwrap()], args].concat();
    serde_json::from_slice(&host.run(&args).success()).unwrap()
}

/// The payloads of the messages, and the kinds of all else but padding.
fn contents(dump: &Value) -> Vec<&str> {
    let frames = dump["frames"].as_array().unwrap().iter().filter(|it| it["kind"] != "pad");
    let field = |frame: &Value| if frame["kind"] == "message" { "payload" } else { "kind" };
    frames.map(|frame| frame[field(frame)].as_str().unwrap()).collect()
}

#[test]
fn it_reads_live_logs_of_each_kind_that_have_gone_round() {
    let (host, udp) = (Host::start(), format!("udp://{}?term-length=64k", free_address()));
    let mut running = Vec::new();
    for (channel, flags) in [(&*udp, &[][..]), ("ipc?term-length=64k", &["--shared"])] {
        let sub = host.spawn(&["sub", channel]).ready();
        let mut publisher = host.spawn(&[&["pub", channel], flags].concat());
        publisher.write(numbered_lines("", 0..6000));
        publisher.write(b"\x1b[2J\xff\n");
        sub.wait_for_output(|output| output.ends_with(b"\xff\n"));
        running.extend([sub, publisher]);
    }
    wait_until("the tails", || host.stats().sessions.iter().all(|it| it.sequence == 6001));
    let sessions = host.stats().sessions;
    assert_eq!(sessions.len(), 3);
    for session in sessions {
        let range = dump(&host, &session.file, &["--from", "5000", "--to", "5002"]);
        assert_eq!(contents(&range), ["5000", "5001", "5002"]);
        assert_eq!(range["header"]["kind"], session.kind);
        assert_eq!(range["trailer"]["tail"], session.position);
        assert_eq!(range["trailer"]["next_sequence"], 6001);
        assert!(!range["slots"].as_array().unwrap().is_empty());

        let oldest = dump(&host, &session.file, &["--limit", "2"]);
        assert_eq!(oldest["frames"][0]["at"], oldest["trailer"]["floor"]);
        assert_eq!(oldest["more"], true);
        assert_eq!(oldest["index"][1]["sequence"].as_u64().unwrap() % 64, 0);
        let text = host.run(&["dump", &session.file, "--from", "6000"]).text();
        assert!(text.contains(r#""\x1b[2J\xff""#), "{text}");
    }
}

#[test]
fn it_reads_a_term_file_past_its_damage() {
    let host = Host::without_driver();
    host.write_tape(256 << 10, 0..6000, |number| Timestamp(number as i64));
    let whole = dump(&host, host.tape_term(0), &["--from", "2000", "--limit", "1000"]);
    assert_eq!((contents(&whole).len(), contents(&whole)[0]), (1000, "2000"));
    assert_eq!(whole["frames"][0]["time"], "1970-01-01T00:00:00.000002000Z");
    assert_eq!(whole["index"].as_array().unwrap().len(), 2);
    assert_eq!(whole["trailer"]["sealed"], true);

    let at = whole["frames"][1]["at"].as_u64().unwrap() as usize;
    let mut bytes = fs::read(host.tape_term(0)).unwrap();
    bytes[at + 40] ^= 1;
    host.write("cut", &bytes[..at + 2 * 48 + 20]);
    let cut = dump(&host, "cut", &["--from", "2000"]);
    assert_eq!(contents(&cut), ["2000", "damaged", "2002", "unfinished"]);
    bytes[0] ^= 1;
    host.write("headless", &bytes);
    assert_eq!(dump(&host, "headless", &[])["header"]["intact"], false);
}

#[test]
fn it_refuses_foreign_files() {
    let host = Host::without_driver();
    host.write("empty", "");
    host.write("noise", noise(10_000, 1));
    rustix::fs::mkfifoat(rustix::fs::CWD, host.root().join("pipe"), 0o600.into()).unwrap();
    for file in ["empty", "noise", "pipe", "."] {
        host.run(&["dump", file]).error(1, &[file, "no log or term file"]);
    }
    host.run(&["dump", "absent"]).error(1, &["absent", "No such file"]);
    host.run(&["dump", "empty", "--from", "2", "--to", "1"]).error(2, &["--to 1"]);
}

#[test]
fn a_scribbled_log_is_read_to_an_end() {
    let (host, mut random) = (Host::without_driver(), fastrand::Rng::with_seed(1));
    let all = Selection { sequences: Sequence(0)..=Sequence(u64::MAX), frames: 9999, payload: 8 };
    let layouts = [LogKind::Exclusive, LogKind::Shared].map(|kind| [(kind, false), (kind, true)]);
    for (kind, wire_aligned) in layouts.concat() {
        let path = host.root().join(format!("{kind:?}-{wire_aligned}"));
        let params = LogParams { wire_aligned, ..LogParams::new(kind, 64 << 10) };
        let log = Log::create(&path, params, "ipc", 0o600).unwrap();
        let mut writer = Writer::attach(log.clone(), log.writers().add().unwrap(), true).unwrap();
        (0..20).for_each(|_| assert!(writer.offer(&[7; 48]).is_ok()));
        assert_eq!(Inspection::of(&path, &all).unwrap().frames.len(), 20);
        let clean = fs::read(&path).unwrap();
        // Every word that is in use, but those of the identity.
        let used = (0..clean.len() - 256).step_by(8).filter(|&at| clean[at..at + 8] != [0; 8]);
        let used = Vec::from_iter(used);
        for _ in 0..150 {
            let mut bytes = clean.clone();
            for _ in 0..20 {
                let word = (random.u64(..) >> random.u32(..64)).to_le_bytes();
                bytes[random.choice(&used).copied().unwrap()..][..8].copy_from_slice(&word);
            }
            host.write("scribbled", bytes);
            let found = Inspection::of(&host.root().join("scribbled"), &all).unwrap();
            assert!(!found.more && found.frames.is_sorted_by(|a, b| a.at < b.at));
        }
    }
}
