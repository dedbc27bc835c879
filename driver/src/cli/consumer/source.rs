//! What `termline replay` reads: a plain replay, or a consumer whose place follows the output.

use std::time::{Duration, Instant, SystemTime};

use termline_client::{
    ArchiveError, Consumed, Consumer, ConsumerName, Error, Message, Place, Replay, Sequence,
};

use crate::cli::Failure;
use crate::cli::console::note;
use crate::cli::extent::{self, Extent};
use crate::cli::signals::TICK;

/// How long the last commit waits for another node. After a signal the wait is shorter.
const LAST_COMMIT: Duration = Duration::from_secs(30);

pub enum Source {
    Replay(Replay),
    Consumer(Box<Tracked>),
}

pub struct Tracked {
    consumer: Consumer,
    /// The place after the last message that was passed on.
    passed: Place,
    /// When the sink was last asked how far it has got.
    asked: Instant,
}

impl Tracked {
    /// The place before the first message that is not certain. If all are, it also passes those
    /// that were skipped or not selected.
    fn written(&self, extent: &Extent) -> Place {
        let certain = Place::from_u64(extent.certain.end);
        if certain >= self.passed { Place::from_u64(self.consumer.resume_at().0) } else { certain }
    }
}

impl Source {
    /// `has_start` says whether the user has said where to start.
    pub fn consumer(consumer: Consumer, name: &ConsumerName, has_start: bool) -> Self {
        if has_start && !consumer.is_new() {
            note(format_args!(
                "warning: the consumer {name} exists, so it goes on with message {}; move it with \
                 `termline consumer reset`",
                consumer.place()
            ));
        }
        let mut repeats = consumer.possible_repeats();
        // If the end cannot be read, the replay says so.
        repeats.end = consumer.end().map_or(repeats.end, |end| end.min(repeats.end));
        if !repeats.is_empty() {
            note(format_args!(
                "warning: messages {} to {} may repeat: the last holder of {name} may have had \
                 them, and did not commit them",
                repeats.start,
                repeats.end.0 - 1
            ));
        }
        Self::Consumer(Box::new(Tracked {
            passed: consumer.place(),
            consumer,
            asked: Instant::now(),
        }))
    }

    pub fn replay(&mut self) -> &mut Replay {
        match self {
            Self::Replay(replay) => replay,
            Self::Consumer(it) => it.consumer.replay(),
        }
    }

    pub fn resume_at(&self) -> Option<Sequence> {
        match self {
            Self::Replay(replay) => replay.resume_at(),
            Self::Consumer(it) => Some(it.consumer.resume_at()),
        }
    }

    #[inline]
    pub fn try_recv_timed(&mut self) -> Result<Option<(Message<'_>, SystemTime)>, Error> {
        match self {
            Self::Replay(replay) => replay.try_recv_timed(),
            Self::Consumer(it) => {
                Ok(it.consumer.try_recv()?.map(|next| pass(next, &mut it.passed)))
            }
        }
    }

    #[inline]
    pub fn recv_timed(&mut self, timeout: Duration) -> Result<(Message<'_>, SystemTime), Error> {
        match self {
            Self::Replay(replay) => replay.recv_timed(timeout),
            Self::Consumer(it) => it.consumer.recv(timeout).map(|next| pass(next, &mut it.passed)),
        }
    }

    pub fn skip(&mut self) {
        match self {
            Self::Replay(replay) => replay.skip(),
            Self::Consumer(it) => it.consumer.skip(),
        }
    }

    /// Moves a consumer past the messages that the command's extent says are certain, without
    /// waiting for another node. `ask` brings the extent of a channel up to date, which can take a while.
    #[inline]
    pub fn commit(&mut self, ask: impl FnOnce()) -> Result<(), Failure> {
        let Self::Consumer(it) = self else { return Ok(()) };
        if it.asked.elapsed() >= TICK {
            ask();
            it.asked = Instant::now();
        }
        let Some(written) = extent::latest().map(|extent| it.written(&extent)) else {
            return Ok(());
        };
        let consumer = &mut it.consumer;
        match (written > consumer.place()).then(|| consumer.commit_to(written, Duration::ZERO)) {
            None | Some(Ok(()) | Err(Error::TimedOut(_))) => Ok(()),
            Some(Err(error)) => Err(error.into()),
        }
    }

    /// Makes the last commit of a replay that has ended with `outcome`, and returns the command's.
    pub fn finish(&mut self, outcome: Result<(), Failure>) -> Result<(), Failure> {
        let (Self::Consumer(it), Some(extent)) = (self, extent::latest()) else { return outcome };
        let (written, consumer) = (it.written(&extent), &mut it.consumer);
        consumer.take_back(Sequence(extent.doubtful.end));
        let cause = match consumer.commit_to(written, LAST_COMMIT) {
            Ok(()) => return outcome,
            // This is what has ended the replay.
            Err(Error::Archive(ArchiveError::Consumer(_))) if outcome.is_err() => return outcome,
            Err(cause) => cause,
        };
        note(format_args!(
            "error: the consumer's place may not be stored, so messages may repeat: {cause}"
        ));
        match outcome {
            Ok(()) | Err(Failure::ClosedPipe) => Err(Failure::Reported),
            failed => failed,
        }
    }
}

fn pass<'a>(message: Consumed<'a>, passed: &mut Place) -> (Message<'a>, SystemTime) {
    *passed = message.place().map_or(*passed, |place| place.max(*passed));
    (*message, message.recorded_at())
}
