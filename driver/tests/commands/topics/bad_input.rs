//! What `pub`, `sub` and `topics` refuse.

use crate::support::{Host, Mesh, len32};

#[test]
fn wrong_usage_is_named_before_a_driver_is_needed() {
    let host = Host::without_driver();
    host.write("big", vec![0; (1 << 20) + 1]);
    let (long, schema) = ("x".repeat(256), "--schema big --schema-name T --schema-format f");
    for (line, expected) in [
        ("sub topic:", "empty"),
        ("sub topic:a//b", "empty part"),
        ("sub topic:a*", "whole part"),
        (&format!("pub topic:{long}"), "the limit is 255"),
        ("pub topic:a/*", "add --with-topic"),
        ("pub ipc --with-topic", "--with-topic does not apply"),
        ("sub ipc --with-topic", "--with-topic does not apply"),
        ("pub ipc --retain", "--retain does not apply"),
        ("pub topic:a?stamp=false --stamp", "--stamp contradicts"),
        ("sub ipc?tether=true --latest", "--latest contradicts"),
        ("pub topic:a --encoding a&retain=true", "bad encoding"),
        (&format!("pub topic:a {schema}"), "add --encoding"),
        (&format!("pub topic:a --encoding json {schema}"), "over the limit of 1048576"),
        ("topics a/", "empty part"),
        ("topics --clear a\u{1b}", "control character"),
        ("topics --window 6s", "at most 5s"),
    ] {
        host.run(&Vec::from_iter(line.split(' '))).error(2, &[expected]);
    }
}

#[test]
fn a_bad_line_is_named_after_those_before_it_are_delivered() {
    let host = Host::start();
    for (line, expected) in [
        (&b"p/a"[..], "no tab"),
        (b"\tx", "empty"),
        (b"p//a\tx", "empty part"),
        (b"p/*\tx", "it is a pattern"),
        (b"p/\xff\tx", r"p/\xff"),
        (b"q/a\tx", "outside this publication's \"p/**\""),
    ] {
        let sub = host.spawn(&["sub", "topic:**", "--until-eos"]).ready();
        let input = [b"p/a\tone\np/b\ttwo\n", line, b"\np/a\tfour\n"].concat();
        let outcome = host.feed(&["pub", "topic:p/**", "--with-topic"], input);
        assert!(outcome.stderr.ends_with("none is in doubt; resume at message 3\n"));
        outcome.error(1, &["error: line 3: ", expected]);
        assert_eq!(sub.finish().text(), "one\ntwo\n");
    }
    let args = ["pub", "topic:p/*", "--with-topic", "--format", "len32", "--subscribers", "0"];
    host.feed(&args, len32(["p/a\t\n", "p/a"])).error(1, &["error: record 2: ", "no tab"]);
}

#[test]
fn a_name_has_one_encoding_in_the_whole_mesh() {
    let mesh = Mesh::start("ab");
    let first = mesh["a"].spawn(&["pub", "topic:e/*", "--with-topic", "--encoding", "json"]);
    first.wait_for_note("waiting");
    super::seeing::wait_for_topic(&mesh["b"], "e/*", |_| true);
    for host in mesh.hosts() {
        let publish = |name| host.run(&["pub", "topic:e/x", "--subscribers=0", "--encoding", name]);
        publish("cdr").error(1, &["json", "cdr"]);
        publish("json").success();
    }
}

#[test]
fn a_value_that_the_driver_has_no_room_for_is_an_error() {
    let host = Host::start_with(&["--max-retained", "4k"]);
    host.feed(&["pub", "topic:small", "--retain"], "x\n").success();
    let outcome = host.feed(&["pub", "topic:large", "--retain"], "x".repeat(5000));
    outcome.error(1, &["not retained", "--max-retained"]);
    let retained = host.stats().retained;
    assert_eq!((retained.values, retained.limit, retained.refused), (1, 4096, 1));
}
