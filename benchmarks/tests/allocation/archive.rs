//! Writing and reading a recording of topics.

use termline_log::archive::{Archive, Description, Entry, Label, Seek, Timestamp};
use termline_log::{Encoding, Position, SessionId};

use crate::counter::allocations;

#[test]
fn messages_with_labels_allocate_nothing() {
    const MESSAGES: usize = 100_000;
    let directory = tempfile::tempdir().unwrap();
    let (archive, name) = (Archive::new(directory.path()), "tape".parse().unwrap());
    let names = Vec::from_iter((0..10_000).map(|number| format!("prices/{number}")));
    let descriptions = ["json", "cdr"].map(|it| Description::of(&Encoding::new(it).unwrap()));
    let mut writer = archive.lock().unwrap().writer(&name, 64 << 20).unwrap();
    let written = allocations(|| {
        for number in 0..MESSAGES {
            let (topic, description) =
                (names[number % 10_000].as_bytes(), descriptions.get(number % 3));
            let label = Label { topic, description, ..Label::default() };
            writer.append_labelled(b"1", SessionId(1), Position(0), Timestamp(0), &label).unwrap();
        }
        writer.flush().unwrap();
    });
    let (mut reader, mut named) = (archive.reader(&name, Seek::Earliest).unwrap(), 0);
    let read = allocations(|| {
        while let Some(entry) = reader.read().unwrap() {
            named += usize::from(
                matches!(entry, Entry::Message { message, .. } if message.topic().is_some()),
            );
        }
    });
    assert_eq!(named, MESSAGES);
    // Opening the term, its index and its two descriptions allocate.
    assert!(written < 200 && read < 200, "{written} and {read} allocations");
}
