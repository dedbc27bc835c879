//! Publishers that are killed or paused at the worst moments.

use termline_client::PublishOptions;

use crate::role;
use crate::support::{DEADLINE, Host, Signal};

#[test]
fn a_publisher_killed_inside_a_claim_leaves_only_a_count() {
    role::play(|client, _| {
        let mut publication =
            client.publish_with("ipc", 1, PublishOptions::new().shared(true)).unwrap();
        let mut claim = publication.claim(1000).unwrap();
        claim.fill(b'x');
        role::hold("claimed");
    });
    let host = Host::start();
    let client = host.client();
    let mut subscription = client.subscribe("ipc", 1).unwrap();
    let mut survivor = client.publish_with("ipc", 1, PublishOptions::new().shared(true)).unwrap();
    let victim = role::cast(&host, &[]);
    victim.wait_for_note("claimed");
    survivor.send(b"after", DEADLINE).unwrap();
    victim.signal(Signal::KILL);
    assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"after");
    assert_eq!(["publishers_died", "claims_repaired"].map(|name| host.counter(name)), [1, 1]);
}
