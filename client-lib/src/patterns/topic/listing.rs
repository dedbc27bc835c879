//! Listing the topics of a mesh.

use std::time::Duration;

use super::pattern_of;
use crate::control::{Answer, TopicCommand, TopicFacts};
use crate::{Client, Error, TopicPattern};

/// The longest time over which rates are measured.
const MAX_WINDOW: Duration = Duration::from_secs(2);

/// One topic, as [`Client::topics`] found it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TopicInfo {
    /// A topic's name, or the pattern of a publication or of a subscription that has no publisher.
    pub name: String,
    /// The node of each publisher.
    pub publishers: Vec<String>,
    /// The node of each subscriber or recording.
    pub subscribers: Vec<String>,
    /// The name of the declared encoding.
    pub encoding: Option<String>,
    /// The name of the declared schema.
    pub schema: Option<String>,
    /// Whether the last message is kept for later subscribers.
    pub retained: bool,
    /// Messages a second, if that was measured.
    pub rate: Option<f64>,
}

impl Client {
    /// Lists the topics that match `pattern` on every node in reach, sorted by name. Under a
    /// publication on a pattern, it finds the names that are still in the log or retained.
    ///
    /// The call measures the rates of running publishers for `window`, which is cut to 2 s. With zero,
    /// it measures none.
    ///
    /// # Errors
    /// [`Error::Topic`] for a malformed pattern.
    pub fn topics(
        &self,
        pattern: impl AsRef<str>,
        window: Duration,
    ) -> Result<Vec<TopicInfo>, Error> {
        let pattern = pattern_of(pattern.as_ref())?.to_string();
        let window_ms = window.min(MAX_WINDOW).as_millis() as u32;
        let Answer::Topics(topics) =
            self.request_of_topics(TopicCommand::List { pattern, window_ms })?
        else {
            return Err(Error::unexpected_answer("listing topics"));
        };
        let info = |facts: TopicFacts| {
            let TopicFacts { name, publishers, subscribers, encoding, schema, retained, .. } =
                facts;
            let rate = facts.millirate.map(|rate| rate as f64 / 1e3);
            TopicInfo { name, publishers, subscribers, encoding, schema, retained, rate }
        };
        Ok(topics.into_iter().map(info).collect())
    }

    /// The published topic that `pattern` may be a misspelling of. There is none if a topic matches
    /// `pattern`, or none is near.
    ///
    /// # Errors
    /// As for [`Client::topics`].
    pub fn suggest_topic(&self, pattern: impl AsRef<str>) -> Result<Option<String>, Error> {
        let (wanted, all) = (pattern_of(pattern.as_ref())?, self.topics("**", Duration::ZERO)?);
        let published = all.iter().filter(|it| it.retained || !it.publishers.is_empty());
        Ok(nearest(&wanted, published.map(|topic| topic.name.as_str())))
    }
}

/// The spelling that is nearest to `wanted` and matches one of `topics`, unless `wanted` matches one.
pub fn nearest<'a>(
    wanted: &TopicPattern,
    topics: impl Iterator<Item = &'a str> + Clone,
) -> Option<String> {
    if topics.clone().any(|topic| wanted.matches(topic) || topic == wanted.as_str()) {
        return None;
    }
    let parts = Vec::from_iter(wanted.as_str().split('/'));
    // A topic is compared with the wildcards of `wanted` in place of its own parts, and the reverse.
    let respell = |topic: &str| {
        let mut spelling = Vec::new();
        for (at, part) in topic.split('/').enumerate() {
            match (parts.get(at), part) {
                (Some(_), "**") => spelling.extend(&parts[at..]),
                (Some(&own @ ("*" | "**")), _) | (Some(&own), "*") => spelling.push(own),
                _ => spelling.push(part),
            }
            if part == "**" || spelling.last() == Some(&"**") {
                break;
            }
        }
        spelling.join("/")
    };
    let text = wanted.as_str().to_lowercase();
    let distance = |other: &str| strsim::damerau_levenshtein(&text, &other.to_lowercase());
    let near = topics.map(respell).filter(|it| it != wanted.as_str()).map(|it| (distance(&it), it));
    let (distance, spelling) = near.min()?;
    (distance <= (text.chars().count() / 4).clamp(1, 4)).then_some(spelling)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_near_miss_gets_a_suggestion() {
        let topics = ["camera/front", "camera/rear", "prices/**", "prices/AAPL"];
        for (wanted, expected) in [
            ("camera/frnot", Some("camera/front")),
            ("Camera/Rear", Some("camera/rear")),
            ("camra/*", Some("camera/*")),
            ("prcies/**", Some("prices/**")),
            ("price/MSFT", Some("prices/MSFT")),
            ("prices/APPL", Some("prices/AAPL")),
            ("camera/front", None),
            ("camera/*", None),
            ("lidar", None),
        ] {
            let found = nearest(&wanted.parse().unwrap(), topics.into_iter());
            assert_eq!(found.as_deref(), expected, "{wanted}");
        }
    }
}
