//! What the targets in `driver/fuzz` need of this crate's internals.

use crate::Error;
use crate::patterns::circuit::handshake::Signal;
use crate::patterns::replay::wire::Fault;

/// Decodes a signal of the circuit handshake, and encodes it again.
pub fn recode_signal(bytes: &[u8]) -> Option<Vec<u8>> {
    Signal::decode(bytes).map(|signal| signal.encode())
}

/// What a remote replay returns for `fault`.
pub fn replay_error(fault: Fault) -> Error {
    fault.into_error("node", &"recording".parse().expect("a valid name"), None)
}
