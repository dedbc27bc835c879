//! A message that is too long gets the remedy that applies.

use crate::support::{DEADLINE, Host};

#[test]
fn the_error_names_the_setting_behind_the_limit() {
    let host = Host::start();
    let client = host.client();
    let long = vec![0; 200_000];
    for (stream, (channel, claimed, offered)) in (1..).zip([
        ("ipc?term-length=64k", "`send`, `term-length`", "`send`, `term-length`"),
        ("ipc?max-message=1k", "`max-message`", "`max-message`"),
        ("udp://ADDRESS?term-length=64k&mtu=1408", "`send`, `mtu`", "`send`, `term-length`"),
    ]) {
        let channel = channel.replace("ADDRESS", &crate::support::free_address().to_string());
        let _subscription = client.subscribe(&channel, stream).unwrap();
        let mut publication = client.publish(&channel, stream).unwrap();
        publication.wait_for_receivers(1, DEADLINE).unwrap();
        assert_eq!(names(publication.try_claim(long.len()).err().unwrap()), claimed);
        assert_eq!(names(publication.claim(long.len(), DEADLINE).err().unwrap()), claimed);
        assert_eq!(names(publication.offer(&long).unwrap_err()), offered);
        if publication.max_message() < long.len() {
            assert_eq!(names(publication.send(&long, DEADLINE).unwrap_err()), "`max-message`");
        }
    }
}

/// The words that `error` has in backquotes.
fn names(error: impl ToString) -> String {
    let text = error.to_string();
    Vec::from_iter(text.split('`').skip(1).step_by(2).map(|name| format!("`{name}`"))).join(", ")
}
