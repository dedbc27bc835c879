//! Making and opening log files.

mod common;

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use common::*;
use termline_log::*;

fn open(path: &Path) -> Result<Log, LogError> {
    Log::open(path, Bell::new().unwrap())
}

#[test]
fn two_mappings_share_one_log_that_outlives_its_file() {
    for kind in PUBLISHED {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("log");
        let params = LogParams { start_position: Position(640), ..datagram_params(kind) };
        let made = Log::create(&path, params, &"long source".repeat(99), 0o660).unwrap();
        let (opened, metadata) = (open(&path).unwrap(), fs::metadata(&path).unwrap());
        assert_eq!(*opened.params(), params);
        assert_eq!((metadata.mode() & 0o777, metadata.len()), (0o660, params.file_length() as u64));
        assert!(metadata.blocks() * 512 >= metadata.len(), "its pages are reserved");
        let mut reader = tethered(&opened);
        drop((directory, opened));
        publish(&mut writer(&made), 0..5, 3000);
        assert_eq!(drain(&mut reader), published(0..5, 3000));
    }
}

#[test]
fn only_a_log_of_a_known_version_opens() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("log");
    drop(Log::create(&path, params(LogKind::Shared), "", 0o600).unwrap());
    let good = fs::read(&path).unwrap();
    let refusal = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        open(&path).unwrap_err()
    };
    let with = |from_end: usize, byte: u8| {
        let mut bytes = good.clone();
        bytes[good.len() - from_end] = byte;
        bytes
    };
    let error = refusal(&with(12, 9));
    assert!(matches!(error, LogError::Version { found: 9 }));
    assert!(error.to_string().contains("9 and this program has versions 1 and 2"));
    assert!(matches!(
        refusal(&with(256 - 16, 1)),
        LogError::Setting { setting: "term length", .. }
    ));
    for bytes in [&[][..], b"text", &good[4096..], &good[..4096], &with(1, 0), &with(256, 7)] {
        assert!(matches!(refusal(bytes), LogError::NotALog));
    }
}

#[test]
fn only_a_wire_aligned_log_has_version_2() {
    for (wire_aligned, version, marks) in [(false, 1, TERM / 4), (true, 2, TERM / 2)] {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("log");
        let params = LogParams { wire_aligned, ..datagram_params(LogKind::Shared) };
        publish(&mut writer(&Log::create(&path, params, "", 0o600).unwrap()), 0..3, 48);
        assert_eq!(*open(&path).unwrap().params(), params);
        let bytes = fs::read(&path).unwrap();
        assert_eq!(bytes[bytes.len() - 12..][..4], [version, 0, 0, 0]);
        // Three messages, each of two lines or of three units of 32 bytes.
        let tail = &bytes[4 * TERM + marks + TERM / 64..][..8];
        assert_eq!(tail, (3 << 31 | if wire_aligned { 9u64 } else { 6 }).to_le_bytes());
    }
}

#[test]
fn a_path_that_is_taken_missing_or_a_link_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let [path, link] = ["log", "link"].map(|name| directory.path().join(name));
    let create = |path| Log::create(path, params(LogKind::Exclusive), "", 0o600);
    let is =
        |result: Result<Log, _>, kind| matches!(result, Err(LogError::Io(e)) if e.kind() == kind);
    assert!(is(open(&path), ErrorKind::NotFound));
    symlink(&path, &link).unwrap();
    assert!(is(create(&link), ErrorKind::AlreadyExists));
    create(&path).unwrap();
    assert!(is(create(&path), ErrorKind::AlreadyExists));
    assert!(open(&path).is_ok() && open(&link).is_err());
}

#[test]
fn a_bad_setting_is_named_and_leaves_no_file() {
    let directory = tempfile::tempdir().unwrap();
    let (path, good) = (directory.path().join("log"), params(LogKind::Shared));
    for (name, params) in [
        ("term length", LogParams { term_length: 0, ..good }),
        ("term length", LogParams { term_length: 3 * TERM, ..good }),
        ("term length", LogParams { term_length: 2 * MAX_TERM_LENGTH, ..good }),
        ("frame limit", LogParams { max_frame: 96, ..good }),
        ("frame limit", LogParams { max_frame: 32, wire_aligned: true, ..good }),
        ("alignment", LogParams { kind: LogKind::Image, wire_aligned: true, ..good }),
        ("message limit", LogParams { max_message: usize::MAX, ..good }),
        ("start position", LogParams { start_position: Position(32), ..good }),
        ("start position", LogParams { start_position: Position(good.max_position()), ..good }),
        ("start sequence", LogParams { start_sequence: Sequence(u64::MAX), ..good }),
    ] {
        let error = Log::create(&path, params, "", 0o600).unwrap_err();
        assert!(matches!(error, LogError::Setting { setting, .. } if setting == name), "{error}");
        assert!(!path.exists());
    }
}
