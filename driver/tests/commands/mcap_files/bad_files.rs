//! Files that are cut off, damaged, or no MCAP.

use std::collections::BTreeMap;

use mcap::read::Summary;
use mcap::records::MessageHeader;
use rustix::process::Signal;

use super::samples::{file, find, spoil};
use super::*;

#[test]
fn a_file_cut_at_any_offset_gives_its_whole_messages() {
    let cut_everywhere = |compression: Option<Compression>| {
        let (host, file) = (Host::without_driver(), series(compression, &[1, 2, 3]));
        // In memory, because each import syncs several times.
        let archive = tempfile::tempdir_in("/dev/shm").unwrap();
        std::fs::create_dir_all(host.archive().parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(archive.path(), host.archive()).unwrap();
        // Where each message is certainly whole: at its own end, or else at its chunk's.
        let (summary, mut ends) = (Summary::read(&file).unwrap().unwrap(), Vec::new());
        for chunk in &summary.chunk_indexes {
            let end = chunk.chunk_start_offset + chunk.chunk_length;
            let entries = summary.read_message_indexes(&file, chunk).unwrap().into_values();
            ends.extend(entries.flatten().map(|entry| match compression {
                None => end - chunk.uncompressed_size + entry.offset + 32,
                Some(_) => end,
            }));
        }
        assert!(ends.len() == 3 && summary.chunk_indexes.len() == 2);
        // What follows the chunks does not depend on their compression.
        let last = if compression.is_some() { ends[2] as usize + 9 } else { file.len() - 1 };
        for length in 1..=last {
            let outcome = import(&host, "cut", &file[..length]).exited(0);
            assert!(outcome.stderr.contains("is cut off"), "{length}: {}", outcome.stderr);
            let mut replay = Replay::open(host.archive(), "cut").unwrap();
            let mut found = Vec::new();
            while let Some(message) = replay.try_recv().unwrap() {
                found.extend_from_slice(&message);
            }
            let whole = ends.iter().filter(|&&end| end <= length as u64).count();
            assert!(b"012".starts_with(&found) && found.len() >= whole, "{length}: {found:?}");
            assert!(compression.is_some() || found.len() == whole, "{length}: {found:?}");
            std::fs::remove_dir_all(host.archive().join("cut")).unwrap();
        }
    };
    std::thread::scope(|scope| {
        for (_, compression) in COMPRESSIONS {
            scope.spawn(move || cut_everywhere(compression));
        }
    });
}

#[test]
fn a_file_that_ends_in_zeros_is_cut_off() {
    let (host, mut file) = (Host::without_driver(), series(None, &[1, 2, 3]));
    let chunk = Summary::read(&file).unwrap().unwrap().chunk_indexes.remove(1);
    file[chunk.chunk_start_offset as usize..].fill(0);
    assert!(import(&host, "cut", &file).exited(0).stderr.contains("is cut off"));
    assert_eq!(run(&host, "replay cut").text(), "0\n1\n");
}

#[test]
fn a_bad_file_is_named_and_leaves_nothing() {
    let (host, good) = (Host::without_driver(), bag(None));
    let lie = |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    let (schema, last) = (find(&good, b"std_msgs"), good.len() - 38);
    for (file, cause) in [
        (Vec::new(), "not an MCAP file: it is empty"),
        (b"SQLite format 3\0".into(), "not an MCAP file"),
        (spoil(good.clone(), b"string data"), "checksum of a chunk"),
        (spoil(good.clone(), b"rosbag2"), "checksum of the data section"),
        (lie(last, &[!good[last]]), "checksum of the summary"),
        (lie(9, &[0xff; 8]), "length goes past the file's footer"),
        (lie(schema - 14, &[0xff; 8]), "does not fit its chunk"),
        (lie(schema - 4, &[0xff; 4]), "malformed fields"),
        (spoil(bag(Some(Compression::Zstd)), b"zstd"), "compression \"{std\""),
        (spoil(bag(Some(Compression::Zstd)), b"\x28\xb5\x2f\xfd"), "cannot be decompressed"),
    ] {
        import(&host, "bad", &file).error(1, &["in.mcap", cause]);
        assert_eq!(files_in(&host.archive()), [""; 0]);
    }
}

/// A small file with `count` messages of `length` zeros in one chunk.
fn inflating(count: u32, length: usize) -> Vec<u8> {
    file(Some(Compression::Zstd), u64::MAX, |writer| {
        let channel_id = writer.add_channel(0, "a", "", &BTreeMap::new()).unwrap();
        for sequence in 0..count {
            let header = MessageHeader { channel_id, sequence, log_time: 0, publish_time: 0 };
            writer.write_to_known_channel(&header, &vec![0; length]).unwrap();
        }
    })
}

#[test]
fn a_chunk_may_be_larger_than_memory_and_a_signal_leaves_nothing() {
    let limit = |_: &_| ["prlimit", "--data=67108864"].map(String::from).into();
    let host = Host::through(limit);
    host.write("in.mcap", inflating(1024, 1 << 20));
    run(&host, "archive import big in.mcap --max-message 1k").error(1, &["raise --max-message"]);
    let archive = host.archive();
    let words = ["archive", "import", "big", "in.mcap", "--archive", archive.to_str().unwrap()];
    let process = host.spawn(&words);
    // The whole file has been read once by the time that anything is written.
    wait_until("the import writes", || !files_in(&archive).is_empty());
    process.signal(Signal::INT);
    process.finish().error(1, &["interrupted"]);
    assert_eq!(files_in(&archive), [""; 0]);
}
