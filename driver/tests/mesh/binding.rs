//! Nodes that listen elsewhere than their topology says.

use crate::support::*;

#[test]
fn nodes_join_from_behind_proxies_that_change_their_addresses() {
    for key in [&[][..], &["--key-file", "key"]] {
        let (mut hosts, bound) =
            ([(); 2].map(|()| Host::without_driver()), [(); 2].map(|()| free_address()));
        // No node ever sees a datagram come first from an address in the topology.
        let proxies = bound.map(|at| LossyProxy::with_rules(at, [|_: &[u8]| false; 2]));
        let file =
            topology(&links("ab"), [("a", proxies[0].address()), ("b", proxies[1].address())]);
        hosts[0].run(&["keygen", "key"]).success();
        let secret = std::fs::read(hosts[0].root().join("key")).unwrap();
        for ((host, name), at) in hosts.iter_mut().zip(["a", "b"]).zip(bound) {
            host.write("mesh.toml", &file);
            host.write("key", &secret);
            host.write("driver.toml", format!("bind = '{at}'"));
            let args = ["--node", name, "--topology", "mesh.toml", "--config", "driver.toml"];
            host.start_driver(&[&args, key].concat());
        }
        let [a, b] = &hosts;
        Conversation::start((a, &["relay://b"]), (b, &["relay://b", "--until-eos"])).finish();
        Conversation::start((a, &["relay://a"]), (a, &["relay://a", "--until-eos"])).finish();
        assert!(a.run(&["routes"]).text().contains(&format!("(bound to {})", bound[0])));
    }
}

#[test]
fn a_bind_that_cannot_work_is_refused() {
    let host = Host::without_driver();
    host.write("mesh.toml", topology("", [("a", free_address())]));
    host.run(&["driver", "--bind", "127.0.0.1:7001"]).error(2, &["--bind", "--node"]);
    let start = |at| host.run(&["driver", "--node", "a", "--topology", "mesh.toml", "--bind", at]);
    start("7001").error(2, &["ADDRESS:PORT"]);
    start("127.0.0.1:0").error(1, &["cannot send to 127.0.0.1:0"]);
    start("[::1]:7001").error(1, &["other family"]);
}

#[test]
fn a_driver_that_runs_under_the_wrong_name_is_reported() {
    let mut mesh = Mesh::without_drivers("abc", "routing = 'direct'");
    mesh.start_node("a", &[]);
    let at = mesh.address("b").to_string();
    mesh.start_node("c", &["--bind", &at]);
    mesh["a"].driver().wait_for_note(&format!("the driver at {at} is c, not b"));
    assert!(mesh["a"].stats().mesh.unwrap().links.iter().all(|link| link.node != "b" || !link.up));
}
