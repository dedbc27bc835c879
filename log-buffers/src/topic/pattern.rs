//! Patterns, which match the names of topics.

use std::fmt;
use std::str::FromStr;

use super::name::{TopicError, check, check_topic_name};

/// A topic's name, or a pattern of names.
///
/// A name is up to 255 bytes of UTF-8, in parts that are separated by `/`. No part is empty, and
/// none has a control character, `*` or `?`. In a pattern, the part `*` stands for any one part, and
/// `**` for any number of parts, or none. A leading `/` is dropped.
///
/// ```
/// # use termline_log::TopicPattern;
/// let cameras: TopicPattern = "/robot/*/camera/**".parse()?;
/// assert!(cameras.matches("robot/7/camera/front/raw"));
/// assert!(!cameras.matches("robot/7/lidar"));
/// # Ok::<(), termline_log::TopicError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TopicPattern {
    text: Box<str>,
    shape: Shape,
}

/// The usual patterns are matched by comparing bytes once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Shape {
    Name,
    /// Literal parts, if any, and then `**`.
    Subtree,
    Other,
}

impl TopicPattern {
    /// The pattern, without a leading `/`.
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Whether this is one name: it has no wildcard.
    #[inline]
    pub fn is_name(&self) -> bool {
        self.shape == Shape::Name
    }

    /// Whether the pattern matches a topic's name.
    #[inline]
    pub fn matches(&self, name: &str) -> bool {
        self.matches_bytes(name.strip_prefix('/').unwrap_or(name).as_bytes())
    }

    #[inline(always)]
    pub(crate) fn matches_bytes(&self, name: &[u8]) -> bool {
        let text = self.text.as_bytes();
        match self.shape {
            Shape::Name => name.len() == text.len() && starts_with(name, text),
            Shape::Subtree => {
                let root = &text[..text.len() - 2];
                starts_with(name, root) || root.strip_suffix(b"/") == Some(name)
            }
            Shape::Other => matches_parts(text, name),
        }
    }

    /// Whether the pattern is some literal parts and then `**`, and `name` is below those parts.
    #[inline(always)]
    pub(super) fn has_in_subtree(&self, name: &[u8]) -> bool {
        let root = self.text.as_bytes().split_last_chunk::<2>();
        self.shape == Shape::Subtree && root.is_some_and(|(root, _)| starts_with(name, root))
    }

    /// Checks that a publication on this pattern can send to `name`, and returns the name without a
    /// leading `/`.
    ///
    /// # Errors
    /// When the name is malformed, or does not match.
    #[doc(hidden)]
    #[inline(always)]
    pub fn check_member<'a>(&self, name: &'a str) -> Result<&'a str, TopicError> {
        let name = check_topic_name(name)?;
        if self.matches_bytes(name.as_bytes()) { Ok(name) } else { Err(self.outside(name)) }
    }

    #[cold]
    fn outside(&self, name: &str) -> TopicError {
        let problem = format!(
            "it is outside this publication's {:?}; publish on a pattern that covers it",
            self.as_str()
        );
        TopicError::new("topic", name, problem)
    }

    /// Whether some name matches both patterns.
    #[doc(hidden)]
    pub fn overlaps(&self, other: &Self) -> bool {
        match (self.shape, other.shape) {
            (_, Shape::Name) => return self.matches_bytes(other.text.as_bytes()),
            (Shape::Name, _) => return other.matches_bytes(self.text.as_bytes()),
            _ => {}
        }
        let (ours, theirs) =
            (Vec::from_iter(self.text.split('/')), Vec::from_iter(other.text.split('/')));
        // `reached[j]`: some parts match both our first `i` parts and their first `j`.
        let mut reached = vec![false; theirs.len() + 1];
        reached[0] = true;
        for i in 0..=ours.len() {
            let (our, mut next) = (ours.get(i).copied(), vec![false; theirs.len() + 1]);
            for j in 0..=theirs.len() {
                let their = theirs.get(j).copied();
                if !reached[j] {
                    continue;
                }
                let any = our == Some("**") || their == Some("**");
                next[j] |= any;
                if their.is_some() {
                    reached[j + 1] |= any;
                    next[j + 1] |= our == their || our == Some("*") || their == Some("*");
                }
            }
            if our.is_some() {
                reached = next;
            }
        }
        reached[theirs.len()]
    }

    /// Whether this pattern evidently matches every name that `other` does.
    #[doc(hidden)]
    pub fn covers(&self, other: &Self) -> bool {
        let literal = other.is_name() || self.shape == Shape::Subtree;
        self == other || (literal && self.matches_bytes(other.text.as_bytes()))
    }
}

/// Compares short texts inline, where a call to `memcmp` would cost more than the comparison.
#[inline(always)]
fn starts_with(name: &[u8], root: &[u8]) -> bool {
    fn same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
    }
    name.get(..root.len()).is_some_and(|start| match root.len() {
        0..4 => start.iter().zip(root).all(|(a, b)| a == b),
        4..8 => same_ends::<4>(start, root),
        8..=16 => same_ends::<8>(start, root),
        _ => start == root,
    })
}

/// Matches part by part. After a mismatch, the latest `**` takes one more part.
fn matches_parts(pattern: &[u8], name: &[u8]) -> bool {
    let is_slash = |byte: &u8| *byte == b'/';
    let (mut wanted, mut given, mut retry) = (pattern.split(is_slash), name.split(is_slash), None);
    loop {
        let wanted_part = wanted.next();
        if wanted_part == Some(b"**") {
            retry = Some((wanted.clone(), given.clone()));
            continue;
        }
        match (wanted_part, given.next()) {
            (None, None) => return true,
            (Some(wanted), Some(given)) if wanted == b"*" || wanted == given => continue,
            _ => {}
        }
        let Some((after, rest)) = &mut retry else { return false };
        if rest.next().is_none() {
            return false;
        }
        (wanted, given) = (after.clone(), rest.clone());
    }
}

impl FromStr for TopicPattern {
    type Err = TopicError;

    fn from_str(given: &str) -> Result<Self, TopicError> {
        let text = given.strip_prefix('/').unwrap_or(given);
        check(text, true).map_err(|problem| TopicError::new("topic", given, problem))?;
        let shape = match text.find('*') {
            None => Shape::Name,
            Some(first) if &text[first..] == "**" => Shape::Subtree,
            Some(_) => Shape::Other,
        };
        Ok(Self { text: text.into(), shape })
    }
}

impl fmt::Display for TopicPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl AsRef<str> for TopicPattern {
    fn as_ref(&self) -> &str {
        &self.text
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::topic::name::is_unprintable;

    /// Every list of one to `most` of `parts`, joined by slashes.
    fn all(parts: &[&str], most: usize) -> Vec<String> {
        let mut all = Vec::from_iter(parts.iter().map(|part| part.to_string()));
        if most > 1 {
            let shorter = self::all(parts, most - 1);
            all.extend(shorter.iter().flat_map(|a| parts.iter().map(move |b| format!("{a}/{b}"))));
        }
        all
    }

    fn by_definition(pattern: &[&str], name: &[&str]) -> bool {
        match (pattern, name) {
            (["**", rest @ ..], _) => (0..=name.len()).any(|n| by_definition(rest, &name[n..])),
            ([a, rest @ ..], [b, more @ ..]) => (*a == "*" || a == b) && by_definition(rest, more),
            _ => pattern.is_empty() && name.is_empty(),
        }
    }

    #[test]
    fn short_patterns_match_overlap_and_cover_as_defined() {
        let names = all(&["a", "ab", "c"], 4);
        let patterns = all(&["a", "ab", "*", "**"], 3).into_iter().map(|text| {
            let (pattern, parts) = (text.parse::<TopicPattern>().unwrap(), text.split('/'));
            let parts = Vec::from_iter(parts);
            let matched = Vec::from_iter(names.iter().map(|name| {
                let expected = by_definition(&parts, &Vec::from_iter(name.split('/')));
                assert_eq!(pattern.matches(name), expected, "{pattern} and {name}");
                expected
            }));
            (pattern, matched)
        });
        let patterns = Vec::from_iter(patterns);
        for (a, of_a) in &patterns {
            for (b, of_b) in &patterns {
                let mut pairs = of_a.iter().zip(of_b);
                assert_eq!(a.overlaps(b), pairs.clone().any(|(a, b)| a & b), "{a} and {b}");
                assert!(!a.covers(b) || pairs.all(|(a, b)| a | !b), "{a} covers {b}");
            }
        }
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, expected) in [
            ("", "empty"),
            ("/", "empty"),
            ("a//b", "empty part"),
            ("//a", "empty part"),
            ("a/", "empty part"),
            ("a*", "whole part"),
            ("a/***", "whole part"),
            ("a\u{1b}[2J", "control character"),
            ("a\u{202e}b", "control character"),
            (&"é".repeat(128), "256 bytes long"),
        ] {
            let error = text.parse::<TopicPattern>().unwrap_err().to_string();
            assert!(error.contains(expected) && !error.contains(is_unprintable), "{error:?}");
        }
    }
}
