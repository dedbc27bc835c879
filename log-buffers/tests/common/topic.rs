//! A topic's log of any kind, with a writer and readers.

use std::sync::Arc;

use proptest::prelude::*;
use termline_log::*;

use super::{datagrams, join, log, params, payload, writer};

pub const KINDS: [LogKind; 3] = [LogKind::Exclusive, LogKind::Shared, LogKind::Image];

pub fn declare(pattern: &str) -> Declaration {
    Declaration::new(pattern.parse().unwrap())
}

pub fn reader_of(log: &Log, declared: &Declaration, role: Role, wanted: Option<&str>) -> Reader {
    let mut reader = join(log, Start::Live, role);
    reader.set_topic(Arc::new(declared.clone()), wanted.map(|it| it.parse().unwrap()).as_ref());
    reader
}

/// A message that owns its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Named {
    pub sequence: u64,
    pub name: String,
    pub payload: Vec<u8>,
}

impl From<Message<'_>> for Named {
    fn from(message: Message<'_>) -> Self {
        let name = message.topic().unwrap_or_default().into();
        Self { sequence: message.sequence().0, name, payload: message.to_vec() }
    }
}

/// Up to `limit` messages, through `poll` or else `advance`. Any other item fails the test.
pub fn take(reader: &mut Reader, limit: usize, polls: bool) -> Vec<Named> {
    let mut got = Vec::new();
    let own = |item: Item<'_>| match item {
        Item::Message(message) => Named::from(message),
        other => panic!("{other:?}"),
    };
    if polls {
        assert_eq!(reader.poll(limit, |item| got.push(own(item))), got.len());
    }
    while !polls && got.len() < limit && reader.advance() {
        got.push(own(reader.current().unwrap()));
    }
    assert!(got.len() <= limit);
    got
}

pub fn take_all(reader: &mut Reader) -> Vec<Named> {
    take(reader, usize::MAX, true)
}

pub struct Session {
    /// The log to read.
    pub log: Log,
    pub declared: Declaration,
    /// Of an image, this writes the log that `link` copies from.
    pub writer: Writer,
    link: Option<(Tap, ImageWriter)>,
}

impl Session {
    pub fn new(kind: LogKind, max_frame: usize, declared: Declaration) -> Self {
        Self::on(log(LogParams { max_frame, ..params(kind) }), declared)
    }

    pub fn on(log: Log, declared: Declaration) -> Self {
        let image = ImageWriter::attach(log.clone()).ok();
        let source = match image {
            Some(_) => super::log(LogParams { kind: LogKind::Exclusive, ..*log.params() }),
            None => log.clone(),
        };
        let link = image.map(|image| (Tap::attach(source.clone()).unwrap(), image));
        Self { writer: writer(&source).of_topic(&declared), log, declared, link }
    }

    pub fn reader(&self, role: Role, wanted: Option<&str>) -> Reader {
        reader_of(&self.log, &self.declared, role, wanted)
    }

    pub fn latest(&self, wanted: Option<&str>) -> Reader {
        let mut reader = self.reader(Role::DROPPABLE, wanted);
        reader.set_latest();
        reader
    }

    /// Offers `length` bytes that are seeded with the message's number.
    pub fn send(&mut self, name: &str, length: usize) -> Named {
        let sequence = self.writer.log().tail().sequence.0;
        let payload = payload(sequence, length);
        self.writer.set_topic(name).transpose().unwrap();
        assert_eq!(self.writer.offer(&payload), Ok(Sequence(sequence)));
        self.carry();
        Named { sequence, name: name.into(), payload }
    }

    /// Copies what has been written into the image, if there is one.
    pub fn carry(&mut self) {
        let Some((tap, image)) = &mut self.link else { return };
        for (start, end, bytes) in datagrams(tap, self.log.params().max_frame) {
            image.open_to(end);
            assert!(image.insert(start, &bytes) && image.advance(end));
            tap.release_to(end);
        }
    }
}

/// Frames of 64 bytes cut most envelopes.
pub fn shapes() -> impl Strategy<Value = (LogKind, usize)> {
    (prop::sample::select(&KINDS[..]), prop::sample::select(&[64, 128, 1408][..]))
}

pub fn config() -> ProptestConfig {
    ProptestConfig { cases: 128, failure_persistence: None, ..ProptestConfig::default() }
}
