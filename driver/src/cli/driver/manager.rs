//! Telling systemd that the driver is ready, as `sd_notify(3)` describes.

use std::ffi::OsString;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// The socket of the service manager that started this process.
pub struct Manager(OsString);

impl Manager {
    pub fn from_environment() -> Option<Self> {
        std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()).map(Self)
    }

    /// Tells the manager that the driver has started. A failure does not stop the driver.
    pub fn announce(&self) {
        let sent = match self.0.as_bytes() {
            // The `sd-notify` crate would take an abstract socket's name for a path.
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)
                .and_then(|to| UnixDatagram::unbound()?.send_to_addr(b"READY=1\n", &to).map(drop)),
            _ => sd_notify::notify(&[sd_notify::NotifyState::Ready]),
        };
        if let Err(error) = sent {
            tracing::warn!("cannot notify {:?}: {error}; check NOTIFY_SOCKET", self.0);
        }
    }
}
