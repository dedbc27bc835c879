//! What an MCAP channel's name and metadata mean for a topic.

use std::collections::BTreeMap;

use termline_log::{MAX_TOPIC_NAME, check_topic_name};

/// The key of a channel's metadata that an export sets to `true` for a retained topic.
pub const RETAINED: &str = "termline.retained";

/// Leaves room for the suffix that keeps a made-up topic apart from the others.
const MAX_STEM: usize = MAX_TOPIC_NAME - 8;

/// The topic of a channel: its name without a leading `/`, or the nearest valid name.
pub fn topic_for(name: &str) -> String {
    if let Ok(topic) = check_topic_name(name) {
        return topic.into();
    }
    let mut topic = String::new();
    for c in name.chars() {
        let allowed = c == '/' || check_topic_name(c.encode_utf8(&mut [0; 4])).is_ok();
        let c = if allowed { c } else { '_' };
        if topic.len() + c.len_utf8() > MAX_STEM {
            break;
        }
        if c != '/' || !(topic.is_empty() || topic.ends_with('/')) {
            topic.push(c);
        }
    }
    match topic.trim_end_matches('/') {
        "" => "unnamed".into(),
        topic => topic.into(),
    }
}

/// Whether a channel's metadata says that late subscribers get its last message.
pub fn is_retained(metadata: &BTreeMap<String, String>) -> bool {
    let is_set = |key| metadata.get(key).is_some_and(|value| value == "1" || value == "true");
    // ROS 2 lists its publishers' profiles in YAML. Older bags give each policy as a number.
    let profiles = metadata.get("offered_qos_profiles").map_or("", String::as_str);
    let mut durabilities = profiles.split("durability:").skip(1).filter_map(|rest| {
        rest.split(|c: char| !c.is_alphanumeric() && c != '_').find(|word| !word.is_empty())
    });
    is_set(RETAINED)
        || is_set("latching")
        || durabilities.any(|value| matches!(value, "1" | "transient_local"))
}
