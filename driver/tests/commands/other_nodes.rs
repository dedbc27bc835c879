//! `record list`, and `--node` on the commands that report.

use serde_json::Value;

use crate::support::{Host, Mesh, Signal};

#[test]
fn a_node_reports_to_others_what_it_reports_at_home() {
    let mut mesh = Mesh::start("ab");
    let (a, b) = (&mesh["a"], &mesh["b"]);
    b.run(&["record", "start", "orders", "ipc"]).success();
    b.feed(&["pub", "ipc"], "one\ntwo\n").success();
    b.run(&["record", "stop", "orders"]).success();
    for format in [&[][..], &["--json"]] {
        let at_home = b.run(&[&["archive", "list"], format].concat()).text();
        assert!(at_home.contains("orders") && at_home.contains("stopped"), "{at_home}");
        assert_eq!(b.run(&[&["record", "list"], format].concat()).text(), at_home);
        for command in ["record", "archive"] {
            assert_eq!(a.run(&[&[command, "list", "-N", "b"], format].concat()).text(), at_home);
        }
    }
    assert_eq!(b.run(&["record", "list", "--node", "a"]).text(), "");
    let offered = a.run(&["completions", "fish", "--", "termline replay --node b "]).text();
    assert_eq!(offered, "orders\n");

    let stats: Value = serde_json::from_str(&a.run(&["stat", "-jN", "b"]).text()).unwrap();
    assert_eq!(stats["pid"], b.driver().id());
    let heading = format!("Driver {}, node a", a.driver().id());
    assert!(a.run(&["stat", "--node", "a"]).text().starts_with(&heading));

    a.run(&["archive", "list", "other", "--node", "b"]).error(1, &["no recording other"]);
    a.run(&["archive", "list", "--node", "b", "--archive", "."]).error(2, &["--archive"]);
    a.run(&["stat", "--node", "nowhere"]).error(1, &["nowhere"]);
    mesh["b"].stop_driver(Signal::TERM).success();
    mesh["a"].run(&["stat", "--node", "b"]).error(1, &["termline routes"]);
}

#[test]
fn a_driver_in_no_mesh_says_so() {
    Host::start().run(&["stat", "--node", "b"]).error(1, &["no mesh", "--topology"]);
}
