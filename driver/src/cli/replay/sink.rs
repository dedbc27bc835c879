//! Where replayed messages go, and how far they have got.

use std::time::SystemTime;

use termline_client::{Message, Sequence};

use super::ReplayError;
use super::numbering::Numbering;
use super::republish::Republisher;
use crate::cli::Failure;
use crate::cli::console::Stdout;
use crate::cli::extent::Extent;
use crate::cli::format::{InputError, Style};
use crate::cli::output::Output;
use crate::cli::publish::Publisher;

pub struct Sink {
    target: Target,
    /// The number that the next message has unless some are skipped.
    next: Option<Sequence>,
    /// Whether each message's topic is passed on with it.
    with_topic: bool,
}

enum Target {
    /// The output is made once the first message's number is known.
    Stdout(Style, Option<Output>),
    Channel(Box<Publisher>, Numbering),
    /// Each message goes to its own topic or channel.
    Own(Box<Republisher>),
}

impl Sink {
    pub fn stdout(style: Style, with_topic: bool) -> Self {
        Self { target: Target::Stdout(style, None), next: None, with_topic }
    }

    pub fn channel(publisher: Publisher, with_topic: bool) -> Self {
        Self {
            target: Target::Channel(Box::new(publisher), Numbering::default()),
            next: None,
            with_topic,
        }
    }

    pub fn own(republisher: Republisher) -> Self {
        Self { target: Target::Own(Box::new(republisher)), next: None, with_topic: false }
    }

    /// Returns once the wanted receivers are present.
    pub fn wait_for_receivers(&mut self) -> Result<(), Failure> {
        match &mut self.target {
            Target::Stdout(..) | Target::Own(_) => Ok(()),
            Target::Channel(publisher, _) => publisher.wait_for_receivers(),
        }
    }

    /// Tells the sink which message of the recording comes next.
    #[inline]
    pub fn expect(&mut self, next: Sequence) -> Result<(), Failure> {
        if self.next.replace(next) == Some(next) {
            return Ok(());
        }
        match &mut self.target {
            Target::Stdout(style, output) => {
                flush(output)?;
                *output = Some(Output::new(style.format(), next.0));
            }
            Target::Channel(publisher, numbering) => {
                numbering.begin_run(next.0, publisher.confirmed_so_far(), publisher.published());
            }
            Target::Own(republisher) => republisher.expect(next),
        }
        Ok(())
    }

    #[inline]
    pub fn write(&mut self, message: Message, recorded: SystemTime) -> Result<(), Failure> {
        let sequence = message.sequence();
        self.expect(sequence)?;
        self.next = Some(Sequence(sequence.0.saturating_add(1)));
        self.pass_on(message, recorded)
    }

    /// Writes a retained value from before the start, which is no part of the extent.
    pub fn write_value(&mut self, value: Message, recorded: SystemTime) -> Result<(), Failure> {
        match (self.next.take(), &mut self.target) {
            (Some(_), Target::Stdout(style, output)) => {
                *output = Some(Output::unrecorded(style.format()))
            }
            (Some(_), Target::Channel(_, numbering)) => *numbering = Numbering::default(),
            _ => {}
        }
        self.pass_on(value, recorded)
    }

    #[inline]
    fn pass_on(&mut self, message: Message, recorded: SystemTime) -> Result<(), Failure> {
        let sequence = message.sequence();
        match &mut self.target {
            Target::Stdout(style, output) => {
                let output = output.as_mut().expect("the first message's number has been given");
                let written = output
                    .write_with(|it| style.write(it, &message, self.with_topic, Some(recorded)));
                written.map_err(Failure::output)
            }
            Target::Own(republisher) => republisher.publish(&message),
            Target::Channel(publisher, _) => {
                if self.with_topic {
                    let topic = message.topic().ok_or(ReplayError::NoTopic { sequence })?;
                    let named = publisher.name_next(topic);
                    named.map_err(|it| ReplayError::Misnamed { sequence, cause: it.into() })?;
                }
                publisher.publish(&message).map_err(|error| match error {
                    Failure::Input(InputError::TooLong { size, limit, .. }) => {
                        ReplayError::TooLong { sequence, size, limit }.into()
                    }
                    other => other,
                })
            }
        }
    }

    /// Writes out the buffered messages, and fails if the sink can take no more. Call this before a
    /// wait.
    pub fn idle(&mut self) -> Result<(), Failure> {
        match &mut self.target {
            Target::Stdout(..) if Stdout::is_closed() => Err(Failure::ClosedPipe),
            Target::Stdout(_, output) => flush(output),
            Target::Channel(publisher, _) => publisher.check_driver(),
            Target::Own(republisher) => republisher.idle(),
        }
    }

    /// The failure to report when a signal has cut the replay short.
    pub fn interruption(&self) -> Failure {
        let published = match &self.target {
            Target::Stdout(..) | Target::Own(_) => Ok(()),
            Target::Channel(publisher, _) => publisher.check_signals(),
        };
        published.map_or_else(Failure::from, |()| ReplayError::Interrupted.into())
    }

    /// Returns once everything is delivered.
    pub fn finish(&mut self) -> Result<(), Failure> {
        match &mut self.target {
            Target::Stdout(_, output) => flush(output),
            Target::Channel(publisher, _) => publisher.flush(),
            Target::Own(republisher) => republisher.finish(),
        }
    }

    /// Records how far the messages have got, in the recording's numbers. For standard output,
    /// `Output` does this itself.
    pub fn record_extent(&mut self) {
        if let Target::Own(republisher) = &self.target {
            republisher.extent().into_iter().for_each(Extent::record);
        }
        if let Target::Channel(publisher, numbering) = &mut self.target
            && let Some(extent) = numbering.extent(publisher.confirmed(), publisher.published())
        {
            extent.record();
        }
    }
}

fn flush(output: &mut Option<Output>) -> Result<(), Failure> {
    output.as_mut().map_or(Ok(()), Output::flush).map_err(Failure::output)
}
