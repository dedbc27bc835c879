//! The last release beside today's code: its files, its commands, and its drivers as peers.
//!
//! `.ci/release programs` builds the release, names it in `TERMLINE_RELEASED` and runs these tests.

#[path = "../support/mod.rs"]
mod support;

mod clients;
mod files;
mod links;
mod mesh;
#[path = "../groups/overtaking.rs"]
mod overtaking;
mod patterns;
mod topics;

use support::{Host, len32, noise};

/// Which `termline` a command runs.
#[derive(Clone, Copy, Debug)]
enum Version {
    Old,
    New,
}

use Version::{New, Old};

const BOTH_WAYS: [[Version; 2]; 2] = [[Old, New], [New, Old]];
const LEN32: [&str; 2] = ["--format", "len32"];

impl Host {
    /// A host without a driver, whose commands are those of `version`.
    fn of(version: Version) -> Self {
        let mut host = Self::without_driver();
        host.switch_to(version);
        host
    }

    /// Has later commands run `version`. A driver that is running stays as it is.
    fn switch_to(&mut self, version: Version) -> &mut Self {
        let released = || {
            let path = std::env::var_os("TERMLINE_RELEASED");
            let path = path.expect("TERMLINE_RELEASED must name the release's program");
            std::fs::canonicalize(path).expect("the program that TERMLINE_RELEASED names")
        };
        self.use_program(matches!(version, Old).then(released));
        self
    }
}

/// Messages in the `len32` format that fill every term of a log more than once: empty ones, short
/// ones, ones around the length of a datagram, and one that is longer than a term.
fn messages(seed: u64) -> Vec<u8> {
    let length = |number: usize| match number {
        1000 => 3 << 20,
        _ if number.is_multiple_of(100) => 100_000,
        _ if number.is_multiple_of(3) => 1300 + number % 200,
        _ => number % 130,
    };
    len32((0..4000).map(|number| noise(length(number), seed << 32 | number as u64)))
}

/// The JSON that a command prints.
#[track_caller]
fn json(host: &Host, args: &[&str]) -> serde_json::Value {
    serde_json::from_slice(&host.run(&[args, &["--json"]].concat()).success()).unwrap()
}

/// Checks that `pub` on one host gets every message to `sub` on another.
#[track_caller]
fn carry((sender, to): (&Host, &str), (receiver, at): (&Host, &str)) {
    let sent = messages(0);
    let sub = receiver.spawn(&[&["sub", at, "--until-eos"][..], &LEN32].concat()).ready();
    sender.feed(&[&["pub", to][..], &LEN32].concat(), &sent).success();
    support::assert_same(sub.finish().success(), sent);
}
