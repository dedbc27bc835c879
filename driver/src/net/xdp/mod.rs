//! Sending and receiving UDP through AF_XDP, past the kernel's network stack.
//!
//! Every channel still has its socket, which holds the port and carries whatever AF_XDP cannot.
//!
//! The conductor does all that can block: it attaches to the [`Device`], and asks the kernel for each
//! peer's [`Way`]. The engine has a [`Receiver`] and a [`Sender`], which work on rings in shared memory.

mod bpf;
mod device;
mod endpoints;
mod filter;
mod next_hop;
mod packet;
mod privileges;
mod queue;
mod receiver;
mod ring;
mod routes;
mod sender;

pub(crate) use device::{Attached, Device, Rings};
pub(crate) use endpoints::LocalAddresses;
pub(crate) use next_hop::find_way;
pub(crate) use privileges::check_privileges;
pub(super) use receiver::Receiver;
pub(crate) use routes::{RouteKey, Way};
pub(super) use sender::Sender;

/// What the conductor tells the engine.
pub(crate) enum XdpCommand {
    /// Replaces the rings. Without any, everything goes through sockets.
    Rings(Option<Rings>),
    Addresses(LocalAddresses),
    /// Answers [`XdpEvent::WayWanted`].
    Way(RouteKey, Way),
}

/// What the engine tells the conductor.
pub(crate) enum XdpEvent {
    WayWanted(RouteKey),
    /// Rings that are out of use. Closing them waits for the kernel, which the engine must not do.
    Retired(Box<dyn Send>),
}

/// An Ethernet address.
pub(crate) type Mac = [u8; 6];

/// For `map_err`: says what could not be done, and keeps the kind of the error.
fn cannot<E: Into<std::io::Error>>(action: &str) -> impl FnOnce(E) -> std::io::Error {
    move |error| {
        let error = error.into();
        std::io::Error::new(error.kind(), format!("cannot {action}: {error}"))
    }
}
