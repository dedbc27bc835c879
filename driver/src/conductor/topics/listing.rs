//! Listing the mesh's topics: the directory, with what the publishers' nodes have surveyed.

use std::collections::{BTreeMap, HashMap};

use termline_client::Reason;
use termline_client::control::{Answer, MAX_REPLY, TopicFacts};
use termline_log::{StreamId, TopicPattern};

use super::Topics;
use super::directory::{Directory, Origin, PublicationId};
use super::questions::Inquiry;
use super::wire::{Activity, Publication, Question};
use crate::conductor::{Context, Owner, Result, parse};

/// A request for a list, while the nodes answer.
pub(super) struct Listing {
    pattern: TopicPattern,
    activities: HashMap<PublicationId, Activity>,
}

impl Topics {
    /// Answers `owner` later.
    pub fn list(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        pattern: &str,
        window_ms: u32,
    ) -> Result<()> {
        let pattern: TopicPattern = parse(pattern)?;
        let has_more =
            |it: &Publication| !it.pattern.is_name() || (window_ms > 0 && it.publishers > 0);
        let mut nodes = self.nodes_publishing(&pattern, has_more);
        nodes.retain(|&origin| self.directory.is_reachable(origin));
        let question = Question::Survey { pattern: pattern.clone(), window_ms };
        let listing = Listing { pattern, activities: HashMap::new() };
        self.inquire(cx, owner, Inquiry::List(listing), &question, nodes)
    }
}

impl Listing {
    /// Takes in a node's survey. The topics of a node that does not answer have no rate.
    pub fn add(&mut self, origin: Origin, activities: Option<Vec<Activity>>) {
        for activity in activities.into_iter().flatten() {
            self.activities
                .insert(PublicationId { origin, stream: StreamId(activity.stream) }, activity);
        }
    }

    pub fn finish(mut self, cx: &Context, directory: &Directory) -> Answer {
        let mut rows = BTreeMap::<TopicPattern, TopicFacts>::new();
        let mut length = 0;
        let matching = directory.reachable().filter(|(_, it)| it.pattern.overlaps(&self.pattern));
        for (id, publication) in matching {
            let (millirate, names) =
                self.activities.remove(&id).map(|it| (it.millirate, it.names)).unwrap_or_default();
            let has_value = publication.retained && publication.pattern.is_name();
            let own =
                (publication.publishers > 0 || has_value).then(|| publication.pattern.clone());
            let names =
                names.into_iter().filter_map(|(name, rate)| Some((name.parse().ok()?, rate)));
            let node = id.origin.name(cx);
            for (name, millirate) in own.map(|own| (own, millirate)).into_iter().chain(names) {
                length += 256
                    + name_length(&name, publication)
                    + usize::from(publication.publishers) * (4 + node.len());
                if length > MAX_REPLY {
                    return too_long();
                }
                add_publisher(rows.entry(name).or_default(), publication, &node, millirate);
            }
        }
        let mut unmatched = BTreeMap::from_iter(directory.interests.overlapping(&self.pattern));
        unmatched.retain(|&(origin, _), _| directory.is_reachable(origin));
        for (name, row) in &mut rows {
            for (key @ (origin, _), interest) in directory.interests.overlapping(name) {
                if directory.is_reachable(origin) && interest.pattern.overlaps(&self.pattern) {
                    let node = origin.name(cx);
                    length += 4 + node.len();
                    row.subscribers.push(node);
                    unmatched.remove(&key);
                }
            }
            if length > MAX_REPLY {
                return too_long();
            }
        }
        for ((origin, _), interest) in unmatched {
            let node = origin.name(cx);
            length += 64 + interest.pattern.as_str().len() + node.len();
            if length > MAX_REPLY {
                return too_long();
            }
            rows.entry(interest.pattern.clone()).or_default().subscribers.push(node);
        }
        let named =
            rows.into_iter().map(|(name, row)| TopicFacts { name: name.to_string(), ..row });
        Answer::Topics(named.collect())
    }
}

fn add_publisher(row: &mut TopicFacts, publication: &Publication, node: &str, rate: Option<u64>) {
    row.publishers.extend((0..publication.publishers).map(|_| node.to_owned()));
    row.retained |= publication.retained;
    if publication.encoding.is_some() && (row.encoding.is_none() || publication.publishers > 0) {
        row.encoding.clone_from(&publication.encoding);
        row.schema = publication.schema.as_ref().map(|(name, _)| name.clone());
    }
    row.millirate = row.millirate.into_iter().chain(rate).reduce(u64::saturating_add);
}

/// The bytes of text in a row.
fn name_length(name: &TopicPattern, publication: &Publication) -> usize {
    name.as_str().len() + publication.schema.as_ref().map_or(0, |(name, _)| name.len())
}

fn too_long() -> Answer {
    Answer::refused(
        Reason::Limit,
        "the list of topics is too long to send; give a narrower pattern",
    )
}
