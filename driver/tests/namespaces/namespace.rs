//! Network and mount namespaces that have no name, and so last only as long as their processes.

use std::path::Path;

use crate::rerun::through_xdp;
use crate::support::{Host, Process};

/// A network of its own, at first with nothing but loopback, and a private set of mounts.
///
/// Every process in it is killed when the thread that started it ends, however that happens.
pub struct Namespace {
    holder: Process,
}

/// What comes before a command to tie its life to the calling thread's.
const TETHER: [&str; 3] = ["setpriv", "--pdeathsig", "KILL"];

impl Namespace {
    pub fn new() -> Self {
        assert!(rustix::process::geteuid().is_root(), "network namespaces need root");
        let mut command = Process::command(TETHER[0]);
        command.args(&TETHER[1..]).args(["unshare", "--net", "--mount", "--propagation=private"]);
        command.args(["sh", "-ec", "ip link set lo up; echo ready >&2; exec cat"]);
        // Only once it says so is the holder out of the test's own namespaces.
        Self { holder: Process::spawn(&mut command).ready() }
    }

    /// The process by which `ip` can name it.
    pub fn pid(&self) -> u32 {
        self.holder.id()
    }

    /// Runs a shell script inside, checks that every line of it succeeds, and returns its output.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let launcher = self.launcher(Path::new("/"));
        let mut command = Process::command(&launcher[0]);
        Process::spawn(command.args(&launcher[1..]).args(["sh", "-ec", script])).finish().text()
    }

    /// Starts a driver inside, with a directory of its own.
    pub fn start_host(&self) -> Host {
        Host::start_through(|root| self.launcher(root))
    }

    /// A host inside whose driver has yet to be started.
    pub fn host(&self) -> Host {
        Host::through(|root| self.launcher(root))
    }

    /// The words that come before a command to run it inside, in `directory`.
    pub fn launcher(&self, directory: &Path) -> Vec<String> {
        let (pid, directory) = (self.pid().to_string(), directory.to_str().unwrap());
        let enter = ["nsenter", "--net", "--mount", "--target", &pid, "env", "--chdir", directory];
        let settings = through_xdp().then_some("TERMLINE_XDP=eth0");
        TETHER.into_iter().chain(enter).chain(settings).map(String::from).collect()
    }
}
