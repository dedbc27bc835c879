//! The publications of a republishing replay.
//!
//! A topic gets a publication of its own. Where many names have one shape and one declaration, the
//! rest of them share a publication on a pattern. The least recently used makes way at the limit.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use termline_client::service::Media;
use termline_client::{
    Channel, Client, Encoding, Error, Message, Publication, PublishOptions, Reason, StreamId,
    TopicOptions, TopicPattern, Unattended,
};

use super::explain;
use crate::cli::Failure;
use crate::cli::console::note;
use crate::cli::replay::ReplayError;
use crate::cli::signals::{self, TICK};
use crate::cli::waiting::Reminder;

const MAX_OPEN: usize = 256;
/// How many names of one shape get publications of their own.
const CROWD: usize = 16;
/// How many patterns are remembered as unusable. Past that, no pattern is tried.
const MAX_BARRED: usize = 4096;
/// A name whose first message is at most this long gets a log of 1 MiB rather than 4.
const SHORT_MESSAGE: usize = 4096;
/// How long a receiver on the network gets to answer, before the first message is sent.
const CONNECT_TIME: Duration = Duration::from_secs(2);

/// Identifies a publication.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Outlet(u64);

/// What a topic's publisher declares.
#[derive(Clone, Default, PartialEq)]
struct Terms {
    encoding: Option<Encoding>,
    stamp: bool,
    retain: bool,
}

impl Terms {
    fn of(message: &Message) -> Self {
        let retain = message.declaration().is_some_and(|it| it.retained);
        Self { encoding: message.encoding().cloned(), stamp: message.sent_at().is_some(), retain }
    }
}

enum Target {
    Topics(TopicPattern),
    /// The channel and stream as they were recorded.
    Plain(String, StreamId),
}

struct Open {
    publication: Publication,
    target: Target,
    terms: Terms,
    used_at: u64,
}

impl Open {
    fn pattern(&self) -> Option<&TopicPattern> {
        if let Target::Topics(pattern) = &self.target { Some(pattern) } else { None }
    }

    /// Whether the driver would refuse `pattern` with these terms beside this publication.
    fn conflicts_with(&self, pattern: &TopicPattern, terms: &Terms) -> bool {
        self.pattern().is_some_and(|own| own.overlaps(pattern)) && self.terms != *terms
    }

    fn name(&self) -> &str {
        match &self.target {
            Target::Topics(pattern) => pattern.as_str(),
            Target::Plain(channel, _) => channel,
        }
    }
}

pub struct Outlets {
    /// Whether any subscribers have left before they had taken everything.
    pub has_undelivered: bool,
    client: Client,
    open: BTreeMap<Outlet, Open>,
    by_name: HashMap<String, Outlet>,
    /// The outlets that are not in `by_name`.
    others: Vec<Outlet>,
    /// Patterns that cover names with different declarations.
    barred: HashSet<TopicPattern>,
    clock: u64,
}

impl Outlets {
    pub fn new(client: Client) -> Self {
        let (open, by_name, others, barred) = Default::default();
        Self { has_undelivered: false, client, open, by_name, others, barred, clock: 0 }
    }

    /// The publication for `message`, which is opened if need be.
    pub fn find(
        &mut self,
        message: &Message,
        fallback: Option<(&str, StreamId)>,
    ) -> Result<Outlet, Failure> {
        self.clock += 1;
        let (sequence, terms) = (message.sequence(), Terms::of(message));
        let (topic, channel) = (message.topic(), message.channel().or(fallback));
        let takes_it = |outlet: &Outlet| match &self.open[outlet].target {
            Target::Topics(pattern) => topic.is_some_and(|name| pattern.matches(name)),
            Target::Plain(own, stream) => topic.is_none() && channel == Some((own, *stream)),
        };
        let named = topic.and_then(|name| self.by_name.get(name)).copied();
        if let Some(outlet) = named.or_else(|| self.others.iter().copied().find(takes_it)) {
            let open = &self.open[&outlet];
            if open.publication.session() == message.session() {
                return Err(ReplayError::FedBack { sequence }.into());
            }
            if open.terms == terms && message.len() <= open.publication.max_message() {
                return Ok(outlet);
            }
            self.close(outlet, &terms)?;
        }
        if self.open.len() >= MAX_OPEN
            && let Some((&oldest, open)) = self.open.iter().min_by_key(|(_, it)| it.used_at)
        {
            self.close(oldest, &open.terms.clone())?;
        }
        let opened = match (topic, channel) {
            (Some(name), _) => self.open_topic(name, &terms, message.len())?,
            (None, Some((channel, stream))) => self.open_plain(channel, stream, message.len()),
            (None, None) => return Err(ReplayError::NoChannel { sequence }.into()),
        };
        let (publication, target) = opened.map_err(|cause| match cause {
            Error::Interrupted => ReplayError::Interrupted,
            cause => ReplayError::Unpublished { sequence, cause: cause.into() },
        })?;
        let outlet = Outlet(self.clock);
        match &target {
            Target::Topics(name) if name.is_name() => {
                _ = self.by_name.insert(name.to_string(), outlet)
            }
            _ => self.others.push(outlet),
        }
        self.open.insert(outlet, Open { publication, target, terms, used_at: self.clock });
        Ok(outlet)
    }

    /// The outer error is that of closing other publications.
    fn open_topic(
        &mut self,
        name: &str,
        terms: &Terms,
        length: usize,
    ) -> Result<Result<(Publication, Target), Error>, Failure> {
        let own = match termline_log::check_topic_name(name).and_then(str::parse::<TopicPattern>) {
            Ok(own) => own,
            Err(error) => return Ok(Err(error.into())),
        };
        let in_the_way = self.open.iter().filter(|(_, open)| open.conflicts_with(&own, terms));
        for outlet in Vec::from_iter(in_the_way.map(|(&outlet, _)| outlet)) {
            self.close(outlet, terms)?;
        }
        for pattern in shapes(own.as_str()) {
            if self.is_worth_sharing(&pattern, terms) {
                match self.publish(&pattern, terms, length) {
                    Err(Error::Refused { reason: Reason::Conflict, .. }) => {
                        self.barred.insert(pattern);
                    }
                    outcome => return Ok(outcome.map(|it| (it, Target::Topics(pattern)))),
                }
            }
        }
        Ok(self.publish(&own, terms, length).map(|it| (it, Target::Topics(own))))
    }

    fn is_worth_sharing(&self, pattern: &TopicPattern, terms: &Terms) -> bool {
        self.barred.len() < MAX_BARRED
            && !self.barred.contains(pattern)
            && self.by_name.keys().filter(|name| pattern.matches(name)).count() >= CROWD
            && !self.open.values().any(|open| open.conflicts_with(pattern, terms))
    }

    fn publish(
        &self,
        on: &TopicPattern,
        terms: &Terms,
        length: usize,
    ) -> Result<Publication, Error> {
        let mut channel = with_room(format!("topic:{on}").parse()?, length)?;
        if on.is_name() && length <= SHORT_MESSAGE {
            channel = channel.with_option("term-length", "256k")?;
        }
        let options = TopicOptions::new().unattended(Unattended::Publish);
        let options = options.retain(terms.retain).stamp(terms.stamp);
        let options = terms.encoding.iter().cloned().fold(options, TopicOptions::encoding);
        // The subscribers that exist are receivers by the time that this returns.
        self.client.publish_topic_with(channel, options)
    }

    fn open_plain(
        &self,
        recorded: &str,
        stream: StreamId,
        length: usize,
    ) -> Result<(Publication, Target), Error> {
        // The recorder's channel is a receiver's, which may spy or listen on every address.
        let text = recorded.strip_prefix("aeron-spy:").unwrap_or(recorded);
        let text = text.replace("//0.0.0.0:", "//127.0.0.1:").replace("=0.0.0.0:", "=127.0.0.1:");
        let channel = with_room(text.replace("[::]:", "[::1]:").parse()?, length)?;
        let options = PublishOptions::new().unattended(Unattended::Publish);
        let mut publication = self.client.publish_with(&channel, stream, options)?;
        if channel.media() != Media::Ipc {
            match publication.wait_for_receivers(1, CONNECT_TIME) {
                Ok(()) | Err(Error::TimedOut(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok((publication, Target::Plain(recorded.into(), stream)))
    }

    /// Closes a publication that makes way for one with the terms `next`.
    fn close(&mut self, outlet: Outlet, next: &Terms) -> Result<(), Failure> {
        self.deliver(outlet, Duration::MAX)?;
        self.others.retain(|&other| other != outlet);
        if let Some(Open { target: Target::Topics(pattern), terms, .. }) = self.open.remove(&outlet)
        {
            self.by_name.remove(pattern.as_str());
            if !pattern.is_name() && terms != *next {
                self.barred.insert(pattern);
            }
        }
        Ok(())
    }

    /// Sends a message. If it has no subscriber, returns the name of its topic or channel.
    pub fn send<'a>(
        &'a mut self,
        outlet: Outlet,
        message: &Message<'a>,
    ) -> Result<Option<&'a str>, Failure> {
        let open = self.open.get_mut(&outlet).expect("the outlet has just been found");
        open.used_at = self.clock;
        if let Some(name) = message.topic() {
            let sequence = message.sequence();
            let named = open.publication.to(name);
            named.map_err(|cause| ReplayError::Misnamed { sequence, cause: cause.into() })?;
        }
        open.publication.grow_for(message.len()).map_err(explain)?;
        let is_heard = open.publication.receivers() > usize::from(open.terms.retain);
        // A timeout would restart a long message, so that gets no short first attempt.
        let is_short = message.len() <= open.publication.max_offer();
        match is_short.then(|| open.publication.send(message, TICK)) {
            None | Some(Err(Error::TimedOut(_))) => {
                let _reminder = remind(open.name())?;
                open.publication.send(message, Duration::MAX).map_err(explain)?;
            }
            Some(outcome) => _ = outcome.map_err(explain)?,
        }
        Ok((!is_heard).then(|| message.topic().unwrap_or(open.name())))
    }

    /// Waits up to `limit` for the subscribers to take everything, and returns whether they have.
    pub fn deliver(&mut self, outlet: Outlet, limit: Duration) -> Result<bool, Failure> {
        let Some(open) = self.open.get_mut(&outlet) else { return Ok(true) };
        let mut outcome = open.publication.flush(limit.min(TICK));
        if matches!(outcome, Err(Error::TimedOut(_))) && limit > TICK {
            let _reminder = remind(open.name())?;
            outcome = open.publication.flush(limit);
        }
        match outcome {
            Ok(_) => Ok(true),
            Err(Error::TimedOut(_)) => Ok(false),
            Err(Error::Undelivered) => {
                let name = open.name();
                note(format_args!("warning: the subscribers of {name} did not take everything"));
                self.has_undelivered = true;
                // A new publication starts with a clean record.
                let name = name.to_owned();
                self.by_name.remove(&name);
                self.others.retain(|&other| other != outlet);
                self.open.remove(&outlet);
                Ok(true)
            }
            Err(error) => Err(explain(error)),
        }
    }

    pub fn deliver_all(&mut self) -> Result<(), Failure> {
        // After a signal, which is how a follower ends, no call can wait.
        let limit = if signals::interrupted() { Duration::ZERO } else { Duration::MAX };
        for outlet in Vec::from_iter(self.open.keys().copied()) {
            if !self.deliver(outlet, limit)? {
                return Err(ReplayError::Interrupted.into());
            }
        }
        Ok(())
    }
}

fn remind(name: &str) -> Result<Reminder, Failure> {
    Reminder::new(&format!(
        "the subscribers of {name} to take more; `termline stat` names the slowest"
    ))
}

/// Raises the channel's limit if a message of `length` bytes needs that.
fn with_room(channel: Channel, length: usize) -> Result<Channel, Error> {
    match channel.options().max_message.unwrap_or(termline_log::DEFAULT_MAX_MESSAGE) {
        limit if length <= limit => Ok(channel),
        _ => Ok(channel.with_option("max-message", length.next_power_of_two())?),
    }
}

/// The patterns that `name` may share with its like, narrowest first.
fn shapes(name: &str) -> Vec<TopicPattern> {
    let parts = Vec::from_iter(name.split('/'));
    let last = parts.len() - 1;
    let one_part = (0..=last).rev().map(|at| at..=at);
    let wider = [1..=last, 0..=last.saturating_sub(1), 0..=last];
    let with_stars = |stars: std::ops::RangeInclusive<usize>| {
        let each =
            parts.iter().enumerate().map(|(at, it)| if stars.contains(&at) { "*" } else { it });
        Vec::from_iter(each).join("/").parse().ok().filter(|it: &TopicPattern| !it.is_name())
    };
    one_part.chain(wider).filter_map(with_stars).collect()
}
