//! Damaged recordings, as the commands and the library show them.

use std::fs;
use std::path::Path;

use termline_client::{ArchiveError, Error, Replay};
use termline_log::archive::Timestamp;

use crate::archive::parsed;
use crate::support::*;

const MESSAGES: u64 = 6000;

/// A host whose `tape` has three terms, the first two with an index.
fn taped() -> Host {
    let host = Host::without_driver();
    host.write_tape(128 << 10, 0..MESSAGES, |number| Timestamp(number as i64));
    host
}

fn change(file: &Path, edit: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    edit(&mut bytes);
    fs::write(file, bytes).unwrap();
}

#[test]
fn random_flipped_bytes_are_found_and_never_delivered() {
    let host = taped();
    let (pristine, mut lossy_rounds) = (host.tape_files(), 0);
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        pristine.iter().for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
        let flips = random.u64(1..5);
        for _ in 0..flips {
            change(&host.tape_term(random.u64(..3)), |bytes| {
                // Headers, indexes and seals are small, so they are aimed at.
                let length = bytes.len();
                let places = [0..length, 0..length, 0..64, length - 200..length];
                let place = random.choice(places).unwrap();
                bytes[random.usize(place)] ^= random.u8(1..);
            });
        }
        let damaged = host.tape_files();

        let verdict = host.run_on_files(&["archive", "verify", "--json"]).error(1, &["tape"]);
        let verdict = parsed(verdict);
        let findings = verdict[0]["findings"].as_array().unwrap().iter();
        let damage: Vec<_> = findings.filter(|it| it["kind"] == "damage").collect();
        let range = |it: &serde_json::Value| {
            it["first_sequence"].as_u64().unwrap()..it["next_sequence"].as_u64().unwrap()
        };
        let kept = (0..MESSAGES).filter(|n| !damage.iter().any(|it| range(it).contains(n)));
        let kept: String = kept.map(|number| format!("{number}\n")).collect();
        assert_eq!(verdict[0]["messages"], kept.lines().count(), "seed {seed}");

        let skipping = host.run_on_files(&["replay", "tape", "--skip-damage"]).exited(0);
        assert_same(&skipping.stdout, &kept);
        assert_eq!(skipping.stderr.lines().count(), damage.len(), "seed {seed}");
        for (warning, finding) in skipping.stderr.lines().zip(&damage) {
            assert!(warning.ends_with(finding["text"].as_str().unwrap()), "{warning}");
        }

        let plain = host.run_on_files(&["replay", "tape"]);
        match damage.first() {
            None => assert_same(plain.success(), numbered_lines("", 0..MESSAGES)),
            Some(first) => {
                let (file, lost) = (first["file"].as_str().unwrap(), range(first).start);
                let printed = plain.error(1, &[file, &format!(" {lost} "), "--skip-damage"]);
                assert_same(printed, numbered_lines("", 0..lost));
                lossy_rounds += 1;
            }
        }
        assert!(host.tape_files() == damaged, "seed {seed}: reading changed a file");
    }
    assert!((10..60).contains(&lossy_rounds), "{lossy_rounds} rounds lost messages");
}

#[test]
fn a_lost_index_costs_no_message_and_is_rebuilt() {
    let host = taped();
    change(&host.tape_term(0), |bytes| bytes.truncate(bytes.len() - 140));
    change(&host.tape_term(1), |bytes| *bytes.iter_mut().nth_back(130).unwrap() ^= 1);
    let found = host.run_on_files(&["archive", "verify"]).error(1, &["archive reindex"]);
    assert_eq!(String::from_utf8(found).unwrap().matches("the index of").count(), 2);
    let seek = || host.run_on_files(&["replay", "tape", "--from", "2000"]).success();
    assert_same(seek(), numbered_lines("", 2000..MESSAGES));

    let rebuilt = host.run_on_files(&["archive", "reindex", "tape", "--json"]).success();
    assert_eq!(parsed(rebuilt)["terms"], 2);
    host.run_on_files(&["archive", "verify"]).success();
    assert_same(seek(), numbered_lines("", 2000..MESSAGES));
}

#[test]
fn the_library_stops_at_a_missing_term_until_it_skips() {
    let host = taped();
    fs::remove_file(host.tape_term(1)).unwrap();
    let (mut replay, mut next) = (Replay::open(host.archive(), "tape").unwrap(), 0);
    while let Ok(message) = replay.try_recv() {
        assert_eq!(message.unwrap().sequence().0, next);
        next += 1;
    }
    let Err(Error::Archive(ArchiveError::Damaged(damage))) = replay.try_recv() else {
        panic!("the error is not repeated");
    };
    assert_eq!((damage.file, damage.messages.start.0), (host.tape_term(1), next));
    replay.skip();
    assert_eq!(replay.try_recv().unwrap().unwrap().sequence(), damage.messages.end);
}

#[test]
fn a_start_that_has_expired_is_an_error_unless_skipped() {
    let host = taped();
    fs::remove_file(host.tape_term(0)).unwrap();
    host.run_on_files(&["replay", "tape", "--from", "5"]).error(1, &["messages 5 to", "expired"]);
    let skipping = host.run_on_files(&["replay", "tape", "--from", "5", "--skip-damage"]).exited(0);
    assert!(skipping.stderr.contains("skipped: messages 5 to"), "{}", skipping.stderr);
    assert_same(skipping.stdout, host.run_on_files(&["replay", "tape"]).success());
}
