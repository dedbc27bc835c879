//! The channels of a recording, and the subscriptions that take them.

use std::fmt;
use std::sync::Arc;

use termline_client::Channel;
use termline_client::service::{ControlMode, Media};
use termline_log::archive::{Description, Details, MAX_CHANNELS};
use termline_log::{Start, StreamId, TopicPattern};

use crate::archive::Intake;
use crate::conductor::names::Resolved;
use crate::conductor::topics::{Parts, Topics};
use crate::conductor::{Context, Owner, Refusal, Result, parse};

/// One subscription of a recording: a plain channel's stream, or all of its topics. The topics share
/// a subscription so that each session is read once, and in its own order.
#[derive(Clone)]
pub(super) struct Source {
    pub channel: Channel,
    pub stream: StreamId,
    pub intake: Arc<Intake>,
}

impl Source {
    /// The subscriber of this source in the recording with this id.
    pub fn owner(&self, recording: u64) -> Owner {
        Owner::recording(recording, self.intake.index)
    }

    /// Whether a session can pass while this driver is not running.
    pub fn is_remote(&self, cx: &Context) -> bool {
        match (self.channel.media(), &cx.node) {
            (Media::Ipc | Media::Spy, _) => false,
            (Media::Topic, node) => node.is_some(),
            (Media::Relay, Some(node)) => node.endpoint(&self.channel).is_ok(),
            (Media::Relay | Media::Udp, _) => true,
        }
    }

    pub fn subscribe(
        &self,
        parts: &mut Parts,
        topics: &mut Topics,
        recording: u64,
        names: &Resolved,
    ) -> Result<()> {
        let (owner, Self { channel, stream, intake }) = (self.owner(recording), self);
        if !intake.patterns.is_empty() {
            return topics
                .subscribe(parts, owner, channel, &intake.patterns, Start::Live)
                .map(drop);
        }
        topics.subscribe_any(parts, owner, channel, *stream, Start::Live, names).map(drop)
    }
}

/// A recording's channels and streams as they were given, without repeats. There is at least one.
#[derive(Clone)]
pub(super) struct Sources(Vec<(Channel, StreamId)>);

impl Sources {
    pub fn parse(given: &[(String, StreamId)]) -> Result<Self> {
        if !(1..=MAX_CHANNELS).contains(&given.len()) {
            return Err(Refusal::limit(format!(
                "a recording has 1 to {MAX_CHANNELS} channels, not {}; one pattern can cover many \
                 topics",
                given.len()
            )));
        }
        let mut sources = Self(Vec::new());
        for (text, stream) in given {
            let channel = parse::<Channel>(text)?;
            check_recordable(&channel)?;
            if !sources.has(&channel, *stream) {
                sources.0.push((channel, *stream));
            }
        }
        sources.check_topic_options()?;
        Ok(sources)
    }

    fn has(&self, channel: &Channel, stream: StreamId) -> bool {
        self.0.iter().any(|(own, own_stream)| {
            (own.media(), own.options()) == (channel.media(), channel.options())
                && (*own_stream == stream || channel.topic().is_some())
        })
    }

    /// Whether both have the same channels, in any order.
    pub fn is_same(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && other.0.iter().all(|(it, stream)| self.has(it, *stream))
    }

    fn topics(&self) -> impl Iterator<Item = &Channel> {
        self.0.iter().map(|(channel, _)| channel).filter(|channel| channel.topic().is_some())
    }

    fn check_topic_options(&self) -> Result<()> {
        let options = |channel: &Channel| {
            let mut options = channel.options().clone();
            options.topic = None;
            options
        };
        let mut topics = self.topics();
        let Some(first) = topics.next().map(options) else { return Ok(()) };
        match topics.find(|other| options(other) != first || first.latest == Some(true)) {
            Some(other) => Err(Refusal::channel(
                other,
                "the topics of one recording must have the same options, and not latest=true; use \
                 a second recording",
            )),
            None => Ok(()),
        }
    }

    pub fn texts(&self) -> Vec<(String, StreamId)> {
        self.0.iter().map(|(channel, stream)| (channel.to_string(), *stream)).collect()
    }

    /// The subscriptions that the recording needs.
    pub fn subscriptions(&self) -> Result<Vec<Source>> {
        let mut all = Vec::new();
        for (channel, stream) in self.0.iter().filter(|(channel, _)| channel.topic().is_none()) {
            let mut details = Details::default();
            details.source = Some((channel.as_str(), *stream));
            let description = (self.0.len() > 1).then(|| Description::new(&details));
            let description = description.transpose().map_err(Refusal::invalid)?;
            let intake = Intake { index: all.len(), description, patterns: Vec::new() };
            all.push(Source { channel: channel.clone(), stream: *stream, intake: intake.into() });
        }
        let mut patterns: Vec<TopicPattern> = Vec::new();
        for pattern in self.topics().filter_map(Channel::topic) {
            if !patterns.iter().any(|other| other.covers(pattern)) {
                patterns.retain(|other| !pattern.covers(other));
                patterns.push(pattern.clone());
            }
        }
        if let Some(first) = self.topics().next() {
            let channel = match &*patterns {
                [only] => {
                    self.topics().find(|it| it.topic() == Some(only)).unwrap_or(first).clone()
                }
                several => widen(first, several)?,
            };
            let intake = Intake { index: all.len(), description: None, patterns };
            all.push(Source { channel, stream: StreamId(0), intake: intake.into() });
        }
        Ok(all)
    }
}

impl fmt::Display for Sources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each = self.0.iter().map(|(channel, stream)| match channel.topic() {
            Some(_) => format!("{:?}", channel.as_str()),
            None => format!("stream {stream} of {:?}", channel.as_str()),
        });
        f.write_str(&Vec::from_iter(each).join(", "))
    }
}

/// A channel with the options of `like`, whose pattern covers all of `patterns`.
fn widen(like: &Channel, patterns: &[TopicPattern]) -> Result<Channel> {
    let first = patterns.first().map_or("", TopicPattern::as_str).split('/');
    let is_common = |&(at, part): &(usize, &str)| {
        !part.contains('*')
            && patterns.iter().all(|it| it.as_str().split('/').nth(at) == Some(part))
    };
    let root = first.enumerate().take_while(is_common).map(|(_, part)| part);
    let cover = Vec::from_iter(root.chain(["**"])).join("/");
    let options = like.as_str().find('?').map_or("", |at| &like.as_str()[at..]);
    parse(&format!("topic:{cover}{options}"))
}

fn check_recordable(channel: &Channel) -> Result<()> {
    let options = channel.options();
    if options.control.is_none() && options.endpoint.as_ref().is_some_and(|at| at.port == 0) {
        let problem = "a recording needs a port that publishers can know; give one other than 0";
        return Err(Refusal::channel(channel, problem));
    }
    if options.control_mode == Some(ControlMode::Manual) && options.endpoint.is_none() {
        return Err(Refusal::channel(channel, "a recording needs an endpoint to receive at"));
    }
    Ok(())
}

/// Subscribes all of `sources`. After an error the caller must close them.
pub(super) fn subscribe_all(
    sources: &[Source],
    parts: &mut Parts,
    topics: &mut Topics,
    recording: u64,
    names: &Resolved,
) -> Result<()> {
    let mut taken = Vec::new();
    for source in sources {
        source.subscribe(parts, topics, recording, names)?;
        let key = parts.subscriptions.all().get(&source.owner(recording)).map(|it| it.key);
        if taken.contains(&key) {
            let problem =
                "it is the same stream as an earlier channel of the recording; give it once";
            return Err(Refusal::channel(&source.channel, problem));
        }
        taken.push(key);
    }
    Ok(())
}
