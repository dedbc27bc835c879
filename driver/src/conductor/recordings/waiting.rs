//! Recordings that resume before their address, device or name is there.

use std::time::{Duration, Instant};

use termline_client::Channel;
use termline_client::service::Media;
use termline_log::Start;

use super::Recordings;
use super::recording::Stage;
use crate::conductor::addresses::{Addresses, hosts_of};
use crate::conductor::names::{Lookup, Names, Resolved};
use crate::conductor::sockets::describe_outage;
use crate::conductor::subscriptions::Subscriptions;
use crate::conductor::{Context, Refusal};
use crate::net::Attachment;

/// How often a waiting recording is tried. The kernel gives no notice when a name appears.
pub(super) const RETRY: Duration = Duration::from_secs(1);
/// The most look-ups at once. An earlier one may wait for a resolver that was out of reach.
const MAX_LOOKUPS: usize = 4;

/// Fails with the cause if this host lacks something that a subscription to `channel` needs.
pub(super) fn check_network(channel: &Channel, names: &Resolved) -> Result<(), String> {
    let addresses = || Addresses::of(channel, names);
    match channel.media() {
        Media::Udp => {
            let spec = addresses().and_then(|it| it.receiving(channel, names));
            let spec = spec.map_err(Refusal::into_message)?;
            Attachment::of(&spec).map(drop).map_err(|error| describe_outage(&spec, &error))
        }
        Media::Spy => addresses().map(drop).map_err(Refusal::into_message),
        Media::Ipc | Media::Relay | Media::Topic => Ok(()),
    }
}

impl Recordings {
    /// The time until the waiting recordings are tried again, if there are any.
    pub fn timeout(&self) -> Option<Duration> {
        self.retry_at.map(|at| at.saturating_duration_since(Instant::now()))
    }

    pub fn retry_now(&mut self) {
        self.retry_at = self.retry_at.map(|_| Instant::now());
    }

    /// Tries the waiting recordings that have no host names, and looks up the names of the others.
    pub fn retry_if_due(
        &mut self,
        cx: &mut Context,
        subscriptions: &mut Subscriptions,
        names: &mut Names,
    ) {
        if self.timeout() != Some(Duration::ZERO) {
            return;
        }
        self.retry(cx, subscriptions, &Resolved::default());
        self.resume_abandoned_mirrors(cx);
        let waiting = self.entries.values().filter(|it| matches!(it.stage, Stage::Waiting(..)));
        let goes_on = waiting.clone().next().is_some() || !self.paused.is_empty();
        self.retry_at = goes_on.then(|| Instant::now() + RETRY);
        let channels = waiting.flat_map(|it| &it.channels);
        let mut hosts = Vec::from_iter(channels.flat_map(|(channel, _)| hosts_of(channel)));
        hosts.sort();
        hosts.dedup();
        if !hosts.is_empty() && self.lookups < MAX_LOOKUPS {
            match names.look_up(hosts, Lookup::Recordings) {
                Ok(()) => self.lookups += 1,
                Err(refusal) => cx.problems.note(refusal.into_message()),
            }
        }
    }

    pub fn on_resolved(
        &mut self,
        cx: &mut Context,
        subscriptions: &mut Subscriptions,
        names: &Resolved,
    ) {
        self.lookups -= 1;
        self.retry(cx, subscriptions, names);
    }

    /// Tries to subscribe each waiting channel whose hosts are all among `names`.
    fn retry(&mut self, cx: &mut Context, subscriptions: &mut Subscriptions, names: &Resolved) {
        for (&id, recording) in &mut self.entries {
            let Stage::Waiting(missing, cause) = &mut recording.stage else { continue };
            missing.retain(|source| {
                let (owner, channel, stream) = (source.owner(id), &source.channel, source.stream);
                if !hosts_of(channel.as_str()).iter().all(|host| names.has(host)) {
                    return true;
                }
                let outcome = check_network(channel, names).and_then(|()| {
                    let answer =
                        subscriptions.subscribe(cx, owner, channel, stream, Start::Live, names);
                    answer.map_err(Refusal::into_message)
                });
                outcome.map_err(|latest| *cause = latest).is_err()
            });
            if missing.is_empty() {
                tracing::info!("the recording {} has resumed", recording.name);
                recording.stage = Stage::Running;
            }
        }
    }
}
