//! `replay --consumer` and `termline consumer`.

use serde_json::{Value, json};

use crate::support::*;
use crate::tape;

#[test]
fn a_consumer_is_resumed_listed_reset_and_deleted_here_and_from_another_node() {
    let mesh = Mesh::start("ab");
    tape(&mesh["b"], 0..6);
    for (host, node) in [("b", ""), ("a", " --node b")] {
        let run = |line: &str| mesh[host].run(&Vec::from_iter(format!("{line}{node}").split(' ')));
        let replay = |more: &str| {
            let outcome = run(&format!("replay tape --consumer c{more}"));
            assert!(!outcome.stderr.contains("repeat"), "{}", outcome.stderr);
            outcome.text()
        };
        assert_eq!(replay(" --from 1 --count 2"), "1\n2\n");
        let listed: Value = serde_json::from_slice(&run("consumer list --json").success()).unwrap();
        let expected = json!([{
            "recording": "tape", "name": "c", "next_sequence": 3, "lag": 3, "expired": 0,
            "rewound": false, "holder": null, "error": null,
        }]);
        assert_eq!(listed, expected);
        assert_eq!([replay(" --from 1"), replay("")], ["3\n4\n5\n", ""]);
        for (to, first) in [
            ("--start", "0\n"),
            ("--from 4", "4\n"),
            ("--since 1970-01-01T00:00:00.000002Z", "2\n"),
            ("--end", ""),
        ] {
            run(&format!("consumer reset tape c {to}")).success();
            assert_eq!(replay(" --count 1"), first);
        }
        run("consumer reset tape c --from 7").error(1, &["no place 7", "use 6"]);
        run("consumer reset tape c").error(2, &["required"]);
        run("consumer list nothing").error(1, &["no recording named nothing"]);
        run("replay tape --consumer ../c").error(2, &["cannot name a consumer"]);
        run("consumer delete tape c").success();
        run("consumer delete tape c").error(1, &["no consumer named c"]);
    }
}

#[test]
fn a_follower_holds_its_consumer_until_it_is_killed() {
    let mesh = Mesh::start("ab");
    let recorder = &mesh["b"];
    recorder.run(&["record", "start", "live", "ipc"]).success();
    for (round, (host, node)) in (1..).zip([("b", &[][..]), ("a", &["--node", "b"])]) {
        let args = [&["replay", "live", "--consumer", "c"], node].concat();
        let follower = mesh[host].spawn(&[&args[..], &["--follow"]].concat());
        recorder.feed(&["pub", "ipc"], "one\ntwo\n").success();
        follower.wait_for_output(|output| output == b"one\ntwo\n");
        wait_until("the commit", || recorder.stats().consumers[0].next_sequence == 3 * round - 1);
        let holder = format!("held by process {} (termline)", follower.id());
        recorder.run(&["consumer", "delete", "live", "c"]).error(1, &[&holder]);
        drop(follower);
        recorder.feed(&["pub", "ipc"], "three\n").success();
        assert_eq!(mesh[host].run(&args).text(), "three\n");
    }
}

#[test]
fn the_place_moves_only_past_what_is_written_out() {
    let host = Host::start();
    tape(&host, 0..3);
    let args = ["replay", "tape", "--consumer", "c"];
    let full = std::fs::File::create("/dev/full").unwrap();
    Process::spawn(host.command(&args).stdout(full)).finish().error(1, &["No space"]);
    assert_eq!(host.run(&args).text(), "0\n1\n2\n");

    tape(&host, 3..6);
    crate::next(&mut host.client().consumer("tape", "c").unwrap());
    let subscriber = host.spawn(&["sub", "ipc", "--stream", "2", "--count", "3"]).ready();
    let outcome = host.run(&[&args[..], &["--to", "ipc", "--stream", "2"]].concat()).exited(0);
    assert!(outcome.stderr.contains("messages 3 to 3 may repeat"), "{}", outcome.stderr);
    assert_eq!(subscriber.finish().text(), "3\n4\n5\n");
    assert_eq!(host.stats().consumers[0].lag, 0);
}
