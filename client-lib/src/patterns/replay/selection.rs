//! Which part of a recording a replay delivers. The node that has the recording applies this.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use borsh::{BorshDeserialize, BorshSerialize};
use termline_log::archive::{Archive, RecordingName, RetainedValue, Seek, Timestamp};
use termline_log::{Sequence, TopicPattern};

use crate::{Error, ReplayOptions};

/// The most patterns of one replay.
const MAX_PATTERNS: usize = 64;

/// What a reader asks for, besides its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Selection {
    topics: Vec<String>,
    /// Replaces a start at the earliest message: nanoseconds after the oldest message.
    since_offset: Option<i64>,
    until: Option<Moment>,
    with_retained: bool,
    is_republished: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
enum Moment {
    At(i64),
    Offset(i64),
}

/// What a selection's offsets came to when the recording was opened. Retention moves the oldest
/// message, so a later circuit asks for these times instead.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Times {
    pub since: Option<i64>,
    pub until: Option<i64>,
}

impl ReplayOptions {
    /// Replaces the offsets with the times that they came to.
    pub(super) fn pin(&mut self, Times { since, until }: Times) {
        self.start = since.map_or(self.start, |time| Seek::Time(Timestamp(time)));
        (self.selection.since_offset, self.selection.until) = (None, until.map(Moment::At));
    }

    /// Delivers only the topics that match this name or pattern, or that of another such call. A
    /// malformed pattern, or more than 64, fail the opening of the replay.
    pub fn topic(mut self, pattern: impl AsRef<str>) -> Self {
        let pattern = pattern.as_ref();
        self.selection.topics.push(pattern.strip_prefix("topic:").unwrap_or(pattern).into());
        self
    }

    /// As [`since`](Self::since), at this long after the oldest message that is kept.
    pub fn since_offset(mut self, offset: Duration) -> Self {
        (self.start, self.selection.since_offset) = (Seek::Earliest, Some(nanoseconds(offset)));
        self
    }

    /// Ends before the first message recorded at or after `time`. From there on `try_recv` gives
    /// nothing, and `recv` gives [`Error::ReplayEnded`].
    pub fn until(mut self, time: SystemTime) -> Self {
        self.selection.until = Some(Moment::At(Timestamp::from(time).0));
        self
    }

    /// As [`until`](Self::until), at this long after the oldest message that is kept.
    pub fn until_offset(mut self, offset: Duration) -> Self {
        self.selection.until = Some(Moment::Offset(nanoseconds(offset)));
        self
    }

    /// Whether to begin with the last message of each retained topic from before the start. Those
    /// are [marked](crate::Message::is_retained), and have their own, earlier, sequences and times.
    pub fn with_retained(mut self, with_retained: bool) -> Self {
        self.selection.with_retained = with_retained;
        self
    }

    /// Has the opening fail if the recording is taking topics, which would feed it its own messages.
    #[doc(hidden)]
    pub fn for_republishing(mut self) -> Self {
        self.selection.is_republished = true;
        self
    }
}

fn nanoseconds(duration: Duration) -> i64 {
    duration.as_nanos().try_into().unwrap_or(i64::MAX)
}

impl Selection {
    pub fn is_everything(&self) -> bool {
        *self == Self::default()
    }

    pub fn has_retained(&self) -> bool {
        self.with_retained
    }

    pub fn patterns(&self) -> Result<Vec<TopicPattern>, Error> {
        if self.topics.len() > MAX_PATTERNS {
            return Err(Error::invalid(format!(
                "a replay takes at most {MAX_PATTERNS} patterns, not {}; use wider ones",
                self.topics.len()
            )));
        }
        self.topics.iter().map(|pattern| Ok(pattern.parse()?)).collect()
    }

    /// The filter for one recording, and where to start.
    pub(super) fn resolve(
        &self,
        archive: &Archive,
        name: &RecordingName,
        start: Seek,
    ) -> Result<(Filter, Seek), Error> {
        if self.is_republished
            && let Some(settings) = archive.settings(name)?.filter(|settings| settings.started)
            && settings.sources().any(|(channel, _)| channel.starts_with("topic:"))
        {
            return Err(Error::invalid(format!(
                "the recording {name} is running, and would record its own messages again; stop it \
                 first"
            )));
        }
        let after_start = |offset: i64| -> Result<Timestamp, Error> {
            let first = archive.summary(name)?.first_time.unwrap_or_else(Timestamp::now);
            Ok(Timestamp(first.0.saturating_add(offset)))
        };
        let until = match self.until {
            Some(Moment::At(time)) => Some(Timestamp(time)),
            Some(Moment::Offset(offset)) => Some(after_start(offset)?),
            None => None,
        };
        let offset = self.since_offset.filter(|_| start == Seek::Earliest);
        let since = offset.map(after_start).transpose()?;
        let times = Times { since: since.map(|it| it.0), until: until.map(|it| it.0) };
        let start = since.map_or(start, Seek::Time);
        let (topics, with_retained) = (self.patterns()?, self.with_retained);
        Ok((Filter { topics, times, with_retained, ..Filter::default() }, start))
    }
}

/// A [`Selection`] at work.
#[derive(Default)]
pub(super) struct Filter {
    topics: Vec<TopicPattern>,
    pub times: Times,
    /// The sequence after the last message, if that was left out.
    pub passed: Option<Sequence>,
    with_retained: bool,
    /// The retained values that are still to come, and the one that has just been delivered.
    values: VecDeque<RetainedValue>,
    pub value: Option<RetainedValue>,
}

impl Filter {
    /// Reads the values that stood before message `start`, if they are wanted.
    pub fn load_values(
        &mut self,
        archive: &Archive,
        name: &RecordingName,
        start: Sequence,
    ) -> Result<(), Error> {
        if self.with_retained {
            let values = archive.retained(name, start)?.into_iter();
            self.values = values.filter(|it| self.has_topic(it.message().0.topic())).collect();
        }
        Ok(())
    }

    /// Moves to the next retained value, if there is one.
    #[inline]
    pub fn next_value(&mut self) -> bool {
        if self.with_retained {
            self.value = self.values.pop_front();
            self.with_retained = self.value.is_some();
        }
        self.with_retained
    }

    /// Whether the replay ends before a message recorded at `time`. It never ends at a mark, which
    /// is stamped when its hole is over.
    #[inline]
    pub fn ends_before(&self, time: Timestamp) -> bool {
        self.times.until.is_some_and(|until| time.0 >= until)
    }

    #[inline]
    pub fn passes(&mut self, message: &termline_log::Message<'_>) -> bool {
        let is_wanted = self.topics.is_empty() || self.has_topic(message.topic());
        self.passed = (!is_wanted).then(|| Sequence(message.sequence().0.saturating_add(1)));
        is_wanted
    }

    fn has_topic(&self, name: Option<&str>) -> bool {
        self.topics.is_empty() || name.is_some_and(|it| self.topics.iter().any(|p| p.matches(it)))
    }
}
