//! Telling systemd that the driver is ready, as `sd_notify(3)` describes.
//!
//! The `sd-notify` crate (0.5) is not used, because it cannot reach an abstract socket (`@name`)
//! and has no send timeout.

use std::ffi::OsString;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

const SEND_TIMEOUT: Duration = Duration::from_secs(5);

/// The socket of the service manager that started this process.
pub struct Manager(OsString);

impl Manager {
    pub fn from_environment() -> Option<Self> {
        std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()).map(Self)
    }

    /// Tells the manager that the driver has started. A failure does not stop the driver.
    pub fn announce(&self) {
        let send = || {
            let address = match self.0.as_bytes() {
                [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
                _ => SocketAddr::from_pathname(&self.0)?,
            };
            let socket = UnixDatagram::unbound()?;
            socket.set_write_timeout(Some(SEND_TIMEOUT))?;
            socket.send_to_addr(b"READY=1", &address)
        };
        if let Err(error) = send() {
            tracing::warn!("cannot notify {:?}: {error}; check NOTIFY_SOCKET", self.0);
        }
    }
}
