//! A copy of a message that cannot be handed out yet.

use std::time::SystemTime;

use termline_log::{Declaration, Message};

pub(super) struct Kept {
    /// The message's numbers, without its bytes.
    bare: Message<'static>,
    payload: Vec<u8>,
    topic: Vec<u8>,
    declaration: Option<Declaration>,
    has_place: bool,
    pub time: SystemTime,
}

impl Kept {
    pub fn new(message: Message<'_>, time: SystemTime) -> Self {
        let bare = Message::new(&[], message.session(), message.position(), message.sequence());
        Self {
            bare: bare.named(&[], message.sent_nanos(), message.is_retained()),
            payload: message.to_vec(),
            topic: message.topic_bytes().to_vec(),
            declaration: message.declaration().cloned(),
            has_place: message.place().is_some(),
            time,
        }
    }

    pub fn message(&self) -> Message<'_> {
        let Self { bare, payload, topic, declaration, .. } = self;
        let message = Message::new(payload, bare.session(), bare.position(), bare.sequence())
            .named(topic, bare.sent_nanos(), bare.is_retained())
            .of_topic(declaration.as_ref());
        if self.has_place { message.recorded() } else { message }
    }
}
