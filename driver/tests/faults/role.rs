//! Clients in processes of their own, which a test can kill or pause: the test program runs the
//! same test again, and that run plays a role instead.

use std::process::Command;

use termline_client::Client;

use crate::support::{Host, Process};

const ROLE: &str = "TERMLINE_TEST_ROLE";

/// The first line of a test that casts roles. In a process started by [`cast`] it runs `script`
/// with the role's words and exits; in the test itself it does nothing.
///
/// A script talks to its test on standard error, since the test harness writes to standard output.
pub fn play(script: impl FnOnce(Client, &[&str])) {
    if let Ok(words) = std::env::var(ROLE) {
        script(Client::connect().unwrap(), &Vec::from_iter(words.split(' ')));
        std::process::exit(0);
    }
}

/// Starts a client of `host` that plays the calling test's script. Call it on the test's thread.
pub fn cast(host: &Host, words: &[&str]) -> Process {
    Process::spawn(&mut command(host, &[], words))
}

/// The command behind [`cast`], run by way of the command line `launcher`.
pub fn command(host: &Host, launcher: &[&str], words: &[&str]) -> Command {
    let (program, test) = (std::env::current_exe().unwrap(), std::thread::current());
    let mut line = launcher.iter().map(Into::into).chain([program]);
    let mut command = Process::command(line.next().unwrap());
    command.args(line).args([test.name().unwrap(), "--exact", "--include-ignored", "--nocapture"]);
    command.env(ROLE, words.join(" ")).env("TERMLINE_DIR", host.dir());
    command
}

/// In a script: says `note`, and waits until the test writes a line or closes standard input.
pub fn hold(note: &str) {
    eprintln!("{note}");
    std::io::stdin().read_line(&mut String::new()).unwrap();
}
