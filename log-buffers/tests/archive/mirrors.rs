//! The files of a mirror.

use std::fs;

use termline_log::archive::Tip;

use crate::support::*;

#[test]
fn version_1_of_the_lineage_is_read_and_written() {
    let (recording, kept) = (Recording::closed(SMALL_TERM, 1), include_bytes!("kept/lineage-1"));
    let Recording { archive, name, .. } = &recording;
    let (lock, body) = (archive.lock().unwrap(), &kept[64..]);
    lock.store_lineage(name, body).unwrap();
    assert_eq!(fs::read(recording.file("lineage")).unwrap(), kept);
    lock.store_lineage(name, &vec![0; (1 << 20) + 1]).unwrap_err();
    assert_eq!(archive.lineage(name).unwrap().unwrap(), body);
}

#[test]
fn a_place_that_is_not_the_end_of_the_messages_changes_nothing() {
    let recording = Recording::closed(SMALL_TERM, 100);
    let Recording { archive, name, .. } = &recording;
    let (tip, files) = (archive.tip(name).unwrap().unwrap(), recording.files());
    let lock = archive.lock().unwrap();
    for from in [
        Tip { term: 0, ..tip },
        Tip { salt: !tip.salt, ..tip },
        Tip { offset: TERM_HEADER, ..tip },
        Tip { offset: tip.offset - 8, ..tip },
    ] {
        lock.mirror(name, Some(from)).unwrap_err();
        assert!(recording.files() == files, "{from:?}");
    }
    lock.mirror(name, Some(tip)).unwrap();
}
