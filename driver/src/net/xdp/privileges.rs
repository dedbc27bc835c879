//! Checking that this process may use AF_XDP, so that one message can name all that it lacks.

use std::io;

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use super::{Device, cannot, queue};

pub(crate) fn check_privileges(device: &Device) -> io::Result<()> {
    let held = capabilities(None).map_err(cannot("read this process's capabilities"))?.effective;
    let memory = queue::locked_memory(device.queues);
    let may_lock = getrlimit(Resource::Memlock).current.is_none_or(|limit| limit >= memory);
    let lock = format!("CAP_IPC_LOCK (or a `ulimit -l` of {})", memory >> 10);
    let needs = [
        (held.intersects(CapabilitySet::BPF | CapabilitySet::SYS_ADMIN), "CAP_BPF"),
        (held.contains(CapabilitySet::NET_ADMIN), "CAP_NET_ADMIN"),
        (held.contains(CapabilitySet::NET_RAW), "CAP_NET_RAW"),
        (held.contains(CapabilitySet::IPC_LOCK) || may_lock, &lock),
    ];
    let lacking = Vec::from_iter(needs.iter().filter(|(met, _)| !met).map(|&(_, name)| name));
    if lacking.is_empty() {
        return Ok(());
    }
    let problem = format!(
        "this process lacks {}; run it as root, or grant that with setcap or systemd's \
         AmbientCapabilities",
        lacking.join(", ")
    );
    Err(io::Error::new(io::ErrorKind::PermissionDenied, problem))
}
