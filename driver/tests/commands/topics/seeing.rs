//! Topics in `topics`, `stat` and the suggestions.

use serde_json::{Value, json};

use super::near_and_far;
use crate::support::{Host, wait_for, wait_until};

/// The entry for `name` in the listing, once it meets `condition`.
pub fn wait_for_topic(host: &Host, name: &str, condition: impl Fn(&Value) -> bool) -> Value {
    wait_for(name, || {
        let listing = host.run(&["topics", "--json", "--window", "50ms"]).success();
        let topics: Vec<Value> = serde_json::from_slice(&listing).unwrap();
        topics.into_iter().find(|topic| topic["name"] == name && condition(topic))
    })
}

#[test]
fn the_listing_has_both_sides_and_what_was_declared() {
    near_and_far(|from, to| {
        assert_eq!(to.run(&["topics", "--json"]).text(), "[]\n");
        from.write("schema", "{}");
        let line = "pub topic:robot/pose --retain --encoding json \
                    --schema schema --schema-name Pose --schema-format jsonschema";
        let mut publisher = from.spawn(&Vec::from_iter(line.split(' ')));
        publisher.write("{}\n");
        let sub = to.spawn(&["sub", "topic:robot/*"]).ready();
        sub.wait_for_output(|output| !output.is_empty());
        let node = |host: &Host| host.stats().mesh.map(|mesh| json!([mesh.node]));
        for host in [from, to] {
            let complete = |it: &Value| it["subscribers"] == 1 && it["publishers"] == 1;
            let topic = wait_for_topic(host, "robot/pose", complete);
            let declared = [&topic["encoding"], &topic["schema"], &topic["retained"]];
            assert_eq!(json!(declared), json!(["json", "Pose", true]));
            for (key, host) in [("publisher_nodes", from), ("subscriber_nodes", to)] {
                assert!(node(host).is_none_or(|node| topic[key] == node), "{topic}");
            }
        }
        let table = to.run(&["topics", "topic:/robot/**", "--window", "0"]).text();
        let row = Vec::from_iter(table.lines().nth(1).unwrap().split_whitespace());
        assert_eq!(row, ["robot/pose", "1", "1", "json", "(Pose)", "-", "yes"]);

        let mut listing = to.spawn(&["topics", "--json", "--window", "1s"]);
        wait_until("the listing", || {
            publisher.write("{}\n");
            !listing.is_running()
        });
        let topics: Value = serde_json::from_slice(&listing.wait().success()).unwrap();
        assert!(topics[0]["rate"].as_f64().unwrap() > 0.0, "{topics}");
    });
}

#[test]
fn a_misspelt_name_gets_the_nearest_and_still_works() {
    near_and_far(|from, to| {
        let _publisher = from.spawn(&["pub", "topic:camera/front"]);
        wait_for_topic(to, "camera/front", |_| true);
        let listing = to.run(&["topics", "camra/*"]).exited(0);
        assert_eq!(listing.stderr, "no topic matches camra/*; did you mean camera/*?\n");
        let sub = to.spawn(&["sub", "topic:camera/frnot", "--count", "1"]).ready();
        sub.wait_for_note("did you mean topic:camera/front?");
        assert!(
            to.run(&["stat"]).text().contains("no publisher; did you mean topic:camera/front?")
        );
        from.feed(&["pub", "topic:camera/frnot"], "one\n").success();
        assert_eq!(sub.finish().text(), "one\n");
    });
}

#[test]
fn stat_shows_names_ages_and_the_nearest_name() {
    let host = Host::start();
    let sub = host.spawn(&["sub", "topic:a \"b\"/温度"]).ready();
    let _misspelt = host.spawn(&["sub", "topic:a \"d\"/温度"]).ready();
    let mut publisher = host.spawn(&["pub", "topic:a \"b\"/温度", "--stamp", "--retain"]);
    publisher.write("one\n");
    sub.wait_for_output(|output| !output.is_empty());
    wait_until("an age", || {
        publisher.write("more\n");
        let stats = host.stats();
        let mut readers = stats.sessions.iter().flat_map(|session| &session.readers);
        readers.any(|reader| reader.age_seconds.is_some()) && stats.retained.values == 1
    });
    let text = host.run(&["stat"]).text();
    for expected in ["did you mean topic:a \"b\"/温度?", " AGE", "\nRetained values\n"] {
        assert!(text.contains(expected), "{expected}: {text}");
    }
    assert!(!text.contains("stream"), "{text}");
}
