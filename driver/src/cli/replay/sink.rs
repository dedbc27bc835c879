//! Where replayed messages go.

use std::path::Path;

use termline_client::{Client, Message, PublishOptions};

use super::ReplayError;
use crate::cli::Failure;
use crate::cli::arguments::StreamArgs;
use crate::cli::console::Stdout;
use crate::cli::format::{Format, InputError};
use crate::cli::output::Output;
use crate::cli::publish::{Audience, Publisher};

pub enum Sink {
    Stdout(Output),
    Channel(Box<Publisher>),
}

impl Sink {
    pub fn stdout(format: Format) -> Self {
        Self::Stdout(Output::new(format, 0))
    }

    /// Returns once the receivers are there.
    pub fn channel(dir: &Path, to: &StreamArgs, audience: Audience) -> Result<Self, Failure> {
        let client = Client::connect_to(dir)?;
        let options = PublishOptions::new().unattended(audience.unattended());
        let publication = client.publish_with(&to.channel, to.stream, options)?;
        let mut publisher = Publisher::new(client, publication, to, audience);
        publisher.wait_for_receivers()?;
        Ok(Self::Channel(Box::new(publisher)))
    }

    #[inline]
    pub fn write(&mut self, message: Message) -> Result<(), Failure> {
        match self {
            Self::Stdout(output) => output.write(&message).map_err(Failure::output),
            Self::Channel(publisher) => publisher.publish(&message).map_err(|error| match error {
                Failure::Input(InputError::TooLong { size, limit, .. }) => {
                    ReplayError::TooLong { sequence: message.sequence(), size, limit }.into()
                }
                other => other,
            }),
        }
    }

    /// Passes on what is buffered, and fails if nothing more could be written. Call it before a wait.
    pub fn idle(&mut self) -> Result<(), Failure> {
        match self {
            Self::Stdout(_) if Stdout::is_closed() => Err(Failure::ClosedPipe),
            Self::Stdout(output) => output.flush().map_err(Failure::output),
            Self::Channel(publisher) => publisher.check_driver(),
        }
    }

    /// Fails if a signal has cut publishing short.
    pub fn check_signals(&self) -> Result<(), Failure> {
        match self {
            Self::Stdout(_) => Ok(()),
            Self::Channel(publisher) => Ok(publisher.check_signals()?),
        }
    }

    /// Returns once everything is delivered.
    pub fn finish(&mut self) -> Result<(), Failure> {
        match self {
            Self::Stdout(output) => output.flush().map_err(Failure::output),
            Self::Channel(publisher) => publisher.flush(),
        }
    }
}
