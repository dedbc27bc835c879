//! A `/dev/shm` of 64 MiB that only one test sees.

use crate::support::Process;

const INSIDE: &str = "TERMLINE_TEST_PRIVATE_SHM";

/// Runs the calling test again in a mount namespace of its own, and there calls `body`.
pub fn with_private_shm(body: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        return body();
    }
    let script = r#"mount -t tmpfs -o size=64m,mode=1777 tmpfs /dev/shm && exec "$@""#;
    let mut command = Process::command("unshare");
    command.args(["--mount", "--propagation", "private", "sh", "-c", script, "sh"]);
    command.arg(std::env::current_exe().unwrap());
    command.args([std::thread::current().name().unwrap(), "--exact", "--ignored"]);
    let inner = Process::spawn(command.env(INSIDE, "1").env_remove("TERMLINE_DIR")).finish();
    let stdout = String::from_utf8_lossy(&inner.stdout);
    assert!(inner.status.success() && stdout.contains(" 1 passed"), "{stdout}{}", inner.stderr);
}
