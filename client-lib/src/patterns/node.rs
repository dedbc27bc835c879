//! Names on a mesh: the node of this driver, and random ports and streams.

use crate::control::{Answer, Command};
use crate::{Client, Error};

/// The node name of a driver that is in no mesh. Datagrams and circuits reach that driver's own
/// ports by this name, which no node of a mesh can have.
pub const LONE_NODE: &str = "(local)";

/// A random stream id, far from the small ids that applications choose.
pub(crate) fn private_stream() -> i32 {
    random() as i32 & i32::MAX | 1 << 30
}

/// A number that differs from call to call and from run to run. The keys of the standard hasher
/// come from the operating system.
pub(crate) fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}

impl Client {
    /// The driver's name in its mesh.
    ///
    /// # Errors
    /// [`Error::Refused`] when the driver is in no mesh.
    pub fn node(&self) -> Result<String, Error> {
        match self.request(Command::FindNode)? {
            Answer::Node(name) => Ok(name),
            _ => Err(Error::unexpected_answer("a node's name")),
        }
    }
}
