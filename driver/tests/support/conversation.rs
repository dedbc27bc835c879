//! A `pub` and a `sub` that a test feeds a few lines at a time.

use super::{Host, Process, assert_same, numbered_lines};

/// A stream of numbered lines that stays open while a test interferes with it.
pub struct Conversation {
    pub publisher: Process,
    pub sub: Process,
    /// How many lines the publisher has been given.
    lines: u64,
}

impl Conversation {
    /// Starts `sub` and `pub` with these arguments, and waits until some lines have got through.
    #[track_caller]
    pub fn start((sender, to): (&Host, &[&str]), (receiver, at): (&Host, &[&str])) -> Self {
        let sub = receiver.spawn(&[&["sub"], at].concat()).ready();
        let publisher = sender.spawn(&[&["pub"], to].concat());
        let mut conversation = Self { publisher, sub, lines: 0 };
        conversation.say();
        conversation.wait_until_heard();
        conversation
    }

    /// Gives the publisher some more lines, few enough for its pipe, and returns them.
    pub fn say(&mut self) -> String {
        let lines = numbered_lines("line ", self.lines..self.lines + 1000);
        self.lines += 1000;
        self.publisher.write(&lines);
        lines
    }

    /// Every line so far.
    pub fn said(&self) -> String {
        numbered_lines("line ", 0..self.lines)
    }

    /// Waits until the subscriber has printed every line so far, and nothing else.
    #[track_caller]
    pub fn wait_until_heard(&self) {
        let said = self.said();
        self.sub.wait_for_output(|output| {
            assert_same(output, &said.as_bytes()[..output.len().min(said.len())]);
            output.len() == said.len()
        });
    }

    /// Ends the input, and checks that `pub` and `sub --until-eos` end with nothing amiss.
    #[track_caller]
    pub fn finish(self) {
        let said = self.said();
        self.publisher.finish().success();
        assert_same(self.sub.finish().success(), said);
    }
}
