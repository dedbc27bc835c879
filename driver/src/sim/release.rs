//! Hosts that run the first release, as far as their peers can tell: they neither offer nor hear of
//! slices. `driver/tests/release` has the real one.

use crate::protocol::wire::{self, Frame};

/// A datagram to or from such a host, without the flags that the first release does not know.
pub fn downgrade(datagram: &[u8]) -> Option<Vec<u8>> {
    match wire::parse(datagram)? {
        Frame::Status(mut status) => {
            status.report.as_mut()?.slices = false;
            Some(status.encode().to_vec())
        }
        Frame::Setup(mut setup) => {
            setup.hello.as_mut()?.counts_buffer = false;
            Some(setup.encode().to_vec())
        }
        _ => None,
    }
}
