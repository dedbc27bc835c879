//! What the release stored.

use crate::support::{Host, Signal, assert_same, free_address, numbered_lines};
use crate::{LEN32, New, Old, carry, json, messages};

#[test]
#[ignore = "needs the release"]
fn an_old_recording_opens_resumes_and_grows() {
    for signal in [Signal::TERM, Signal::KILL] {
        let (mut host, before, after) = (Host::of(Old), messages(1), messages(2));
        let (publish, replay) = (["pub", "ipc"], ["replay", "tape"]);
        let [publish, replay] = [publish, replay].map(|command| [command, LEN32].concat());
        host.start_driver(&[]);
        let policies = ["--sync", "250ms", "--max-age", "7d", "--max-size", "3g"];
        host.run(&[&["record", "start", "tape", "ipc"][..], &policies].concat()).success();
        host.feed(&publish, &before).success();
        drop(host.stop_driver(signal));

        host.switch_to(New);
        assert_same(host.run_on_files(&replay).success(), &before);
        host.start_driver(&[]);
        let found = &json(&host, &["stat"])["recordings"][0];
        assert_eq!([&found["sync_seconds"], &found["max_age_seconds"]], [0.25, 604_800.0]);
        assert_eq!([&found["written"], &found["max_bytes"]], [4000, 3u64 << 30]);
        host.feed(&publish, &after).success();
        host.run(&["record", "stop", "tape"]).success();
        assert_same(host.run(&replay).success(), [before, after].concat());
        host.run(&["archive", "verify", "tape"]).success();
    }
}

#[test]
#[ignore = "needs the release"]
fn a_stopped_old_recording_of_many_terms_is_searched_verified_and_appended_to() {
    let mut host = Host::of(Old);
    host.start_driver(&[]);
    // A limit on its size makes its terms short.
    host.run(&["record", "start", "tape", "ipc", "--max-size", "8m"]).success();
    for session in 0..4 {
        let lines = numbered_lines("", session * 20_000..(session + 1) * 20_000);
        host.feed(&["pub", "ipc"], lines).success();
    }
    host.run(&["record", "stop", "tape"]).success();
    host.stop_driver(Signal::TERM).success();
    assert!(host.tape_term(1).exists());

    host.switch_to(New);
    let stored = host.tape_files();
    host.run_on_files(&["archive", "verify", "tape"]).success();
    assert!(host.run_on_files(&["archive", "list"]).text().contains("tape"));
    let replay = |args: &[&str]| host.run_on_files(&[&["replay", "tape"], args].concat()).success();
    assert_same(replay(&["--since", "1d"]), numbered_lines("", 0..80_000));
    assert_same(replay(&["--from", "65432"]), numbered_lines("", 65_432..80_000));
    assert!(host.tape_files() == stored, "reading changed the files");

    host.start_driver(&[]);
    host.run(&["record", "start", "tape", "ipc"]).success();
    host.feed(&["pub", "ipc"], numbered_lines("", 80_000..81_000)).success();
    assert_same(host.run(&["replay", "tape"]).success(), numbered_lines("", 0..81_000));
}

#[test]
#[ignore = "needs the release"]
fn a_recorded_session_goes_on_across_the_upgrade_without_a_repeat() {
    let (mut sender, mut host) = (Host::of(Old), Host::of(Old));
    let channel = format!("udp://{}", free_address());
    [&mut sender, &mut host].into_iter().for_each(|host| host.start_driver(&[]));
    host.run(&["record", "start", "tape", &channel]).success();
    let mut publisher = sender.spawn(&["pub", &channel, "--keep-waiting"]);
    publisher.write(numbered_lines("", 0..1000));
    host.run(&["replay", "tape", "--follow", "--count", "1000"]).success();
    drop(host.stop_driver(Signal::KILL));

    host.switch_to(New).start_driver(&[]);
    publisher.write(numbered_lines("", 1000..2000));
    let replayed = host.run(&["replay", "tape", "--follow", "--count", "2000"]);
    assert_same(replayed.stdout, numbered_lines("", 0..2000));
}

#[test]
#[ignore = "needs the release"]
fn a_key_file_of_either_version_is_added_to_and_read_by_the_other() {
    for [maker, other] in crate::BOTH_WAYS {
        let (mut first, mut second) = (Host::of(maker), Host::of(other));
        first.run(&["keygen", "key"]).success();
        second.write("key", std::fs::read(first.root().join("key")).unwrap());
        second.run(&["keygen", "--add", "key"]).success();
        // Only the added key is left to the two.
        let both = std::fs::read_to_string(second.root().join("key")).unwrap();
        first.write("key", both.lines().last().unwrap());
        [&mut first, &mut second]
            .into_iter()
            .for_each(|host| host.start_driver(&["--key-file", "key"]));
        let channel = format!("udp://{}", free_address());
        carry((&first, &channel), (&second, &channel));
    }
}

#[test]
#[ignore = "needs the release"]
fn the_settings_that_the_release_prints_mean_the_same() {
    let mut host = Host::of(Old);
    let flags = ["driver", "--check", "--spin", "50us", "--max-image-memory", "1.5g"];
    let printed = host.run(&flags).text();
    host.write("driver.toml", &printed);
    let read = host.switch_to(New).run(&["driver", "--check", "--config", "driver.toml"]).text();
    let settings = printed.lines().filter_map(|line| line.split(" #").next()).map(str::trim);
    settings.for_each(|setting| assert!(read.contains(setting), "no {setting} in {read}"));
}

#[test]
#[ignore = "needs the release"]
fn the_release_reads_and_appends_to_a_recording_that_has_consumers() {
    let mut host = Host::of(New);
    host.start_driver(&[]);
    host.run(&["record", "start", "tape", "ipc"]).success();
    host.feed(&["pub", "ipc"], numbered_lines("", 0..10)).success();
    let consume = ["replay", "tape", "--consumer", "reader"];
    assert_same(host.run(&consume).success(), numbered_lines("", 0..10));
    host.stop_driver(Signal::TERM).success();

    host.switch_to(Old).start_driver(&[]);
    host.feed(&["pub", "ipc"], numbered_lines("", 10..20)).success();
    assert_same(host.run(&["replay", "tape"]).success(), numbered_lines("", 0..20));
    host.stop_driver(Signal::TERM).success();

    host.switch_to(New).start_driver(&[]);
    assert_same(host.run(&consume).success(), numbered_lines("", 10..20));
}

/// Copies the kept recording of format 2 into the archive of `host`, as `tape`.
pub fn copy_topics_to(host: &Host) {
    let kept = concat!(env!("CARGO_MANIFEST_DIR"), "/../log-buffers/tests/archive/kept/version-2");
    let tape = host.archive().join("tape");
    std::fs::create_dir_all(&tape).unwrap();
    for file in std::fs::read_dir(kept).unwrap().map(Result::unwrap) {
        // Without its settings, no driver resumes the recording.
        if file.file_name() != "settings" {
            std::fs::copy(file.path(), tape.join(file.file_name())).unwrap();
        }
    }
}

#[test]
#[ignore = "needs the release"]
fn the_release_refuses_a_recording_of_topics_by_its_version() {
    let mut host = Host::of(Old);
    copy_topics_to(&host);
    let before = host.tape_files();
    host.start_driver(&[]);
    for command in [
        &["replay", "tape", "--skip-damage"][..],
        &["replay", "tape", "--from", "12"],
        &["archive", "reindex", "tape"],
        &["record", "start", "tape", "ipc"],
    ] {
        assert_eq!(host.run(command).error(1, &["format version 2"]), b"");
    }
    assert!(host.tape_files() == before);
}
