//! Reaching other nodes of a mesh.

mod datagram;
mod reach;

pub use datagram::Delivery;
pub use reach::{Destination, Reach};

use crate::control::{Answer, Command};
use crate::{Client, Error};

impl Client {
    /// The driver's name in its mesh.
    ///
    /// # Errors
    /// [`Error::Refused`] when it is in none.
    pub fn node(&self) -> Result<String, Error> {
        match self.request(Command::FindNode)? {
            Answer::Node(name) => Ok(name),
            _ => Err(Error::Protocol("a node's name was answered with something else".into())),
        }
    }
}
