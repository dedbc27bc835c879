//! What a fuzz target needs of the messages about topics.

use borsh::BorshSerialize;
use termline_client::control::{WireSchema, to_bytes};
use termline_log::{Schema, TopicPattern};

use super::wire::{Activity, Entry, Question, parse};

/// Reads `bytes` as each thing that a node may say about topics, and returns the text that a user
/// could then be shown.
pub fn topic_message(bytes: &[u8]) -> Vec<String> {
    let mut shown = Vec::new();
    let mut patterns = Vec::<TopicPattern>::new();
    match recoded(bytes) {
        Some(Entry::Publication(publication)) if publication.is_valid() => {
            assert!(!publication.conflicts_with(&publication));
            shown.push(publication.describe_encoding());
            patterns.push(publication.pattern);
        }
        Some(Entry::Interest(interest)) => patterns.push(interest.pattern),
        Some(Entry::Request(request)) => patterns.push(request.pattern),
        _ => {}
    }
    if let Some(Question::Survey { pattern, .. } | Question::Clear(pattern)) = recoded(bytes) {
        patterns.push(pattern);
    }
    let names = recoded::<Vec<Activity>>(bytes).into_iter().flatten().flat_map(|it| it.names);
    patterns.extend(names.filter_map(|(name, _)| name.parse().ok()));
    for (first, second) in patterns.iter().zip(patterns.iter().rev()) {
        assert!(first.overlaps(first) && first.overlaps(second) == second.overlaps(first));
        shown.push(first.to_string());
    }
    shown.extend(recoded::<WireSchema>(bytes).map(|schema| match Schema::try_from(schema) {
        Ok(schema) => schema.name().into(),
        Err(error) => error.to_string(),
    }));
    shown
}

/// Parses a message, and checks that it is the same after being written and read again.
fn recoded<T: borsh::BorshDeserialize + BorshSerialize + PartialEq>(bytes: &[u8]) -> Option<T> {
    let message = parse(bytes)?;
    assert!(parse::<T>(&to_bytes(&message)).as_ref() == Some(&message));
    Some(message)
}
