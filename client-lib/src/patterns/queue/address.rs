//! The ids and addresses of queues.

use std::fmt;
use std::str::FromStr;

use super::QueueError;
use crate::control::check_node_name;

/// Identifies a queue uniquely, even against an earlier queue with the same name. It is shown as 32
/// hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueueId(pub u128);

impl fmt::Display for QueueId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Debug for QueueId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "QueueId({self})")
    }
}

const MAX_NODE: usize = 64;

/// Where a queue is: all that [`Queue::open`](super::Queue::open) needs, on any node. As text it is
/// `ID@NODE`, or just `ID` if it is valid on its own host only.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct QueueAddress {
    id: QueueId,
    // Stored inline, so that reading an address out of a message allocates nothing.
    node: [u8; MAX_NODE],
    node_length: u8,
}

impl QueueAddress {
    /// Returns `None` unless `node` is empty or a valid node name.
    pub(super) fn new(id: QueueId, node: &[u8]) -> Option<Self> {
        if !node.is_empty() {
            check_node_name(str::from_utf8(node).ok()?).ok()?;
        }
        let mut address = Self { id, node: [0; MAX_NODE], node_length: node.len() as u8 };
        address.node.get_mut(..node.len())?.copy_from_slice(node);
        Some(address)
    }

    /// The address of the queue `id` on the same node.
    #[inline]
    pub(super) fn with_id(&self, id: QueueId) -> Self {
        Self { id, ..*self }
    }

    /// Whether the two queues are on the same node.
    #[inline]
    pub(super) fn is_on_node_of(&self, other: &Self) -> bool {
        // Names contain no zero byte and are padded with zeros. Comparing the whole arrays avoids a
        // call to `memcmp`.
        self.node.iter().zip(&other.node).fold(0, |differs, (a, b)| differs | (a ^ b)) == 0
    }

    #[inline]
    pub(super) fn node_bytes(&self) -> &[u8] {
        &self.node[..self.node_length.into()]
    }

    /// The queue's id.
    #[inline]
    pub fn id(&self) -> QueueId {
        self.id
    }

    /// The queue's node, unless the address is valid on its own host only.
    pub fn node(&self) -> Option<&str> {
        str::from_utf8(self.node_bytes()).ok().filter(|node| !node.is_empty())
    }

    /// The id in 16 little-endian bytes, and then the node's name if there is one.
    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.id.0.to_le_bytes(), self.node_bytes()].concat()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) gave.
    ///
    /// # Errors
    /// [`QueueError::BadAddress`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, QueueError> {
        let parts = bytes.split_first_chunk();
        let address =
            parts.and_then(|(id, node)| Self::new(QueueId(u128::from_le_bytes(*id)), node));
        address.ok_or_else(|| bad_address(&String::from_utf8_lossy(bytes)))
    }
}

fn bad_address(text: &str) -> QueueError {
    QueueError::BadAddress { text: text.chars().take(2 * MAX_NODE).collect() }
}

impl FromStr for QueueAddress {
    type Err = QueueError;

    fn from_str(text: &str) -> Result<Self, QueueError> {
        let (id, node) = text.split_once('@').unwrap_or((text, ""));
        let shaped = id.len() == 32 && !id.starts_with('+') && !text.ends_with('@');
        let id = u128::from_str_radix(id, 16).ok().filter(|_| shaped);
        id.and_then(|id| Self::new(QueueId(id), node.as_bytes())).ok_or_else(|| bad_address(text))
    }
}

impl fmt::Display for QueueAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.id)?;
        self.node().map_or(Ok(()), |node| write!(f, "@{node}"))
    }
}

impl fmt::Debug for QueueAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "QueueAddress({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "000000000000000000000000000000ff";

    #[test]
    fn an_address_survives_text_and_bytes() {
        for text in [ID.into(), format!("{ID}@zürich"), format!("{ID}@{}", "n".repeat(64))] {
            let address: QueueAddress = text.parse().unwrap();
            assert_eq!((address.id(), address.to_string()), (QueueId(255), text));
            assert_eq!(QueueAddress::from_bytes(&address.to_bytes()), Ok(address));
        }
    }

    /// Typed messages put these bytes in recordings.
    #[test]
    fn an_address_that_was_stored_is_read() {
        let stored = b"\xff\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0london";
        assert_eq!(QueueAddress::from_bytes(stored).unwrap().to_string(), format!("{ID}@london"));
    }

    #[test]
    fn anything_else_is_an_error() {
        for node in ["", "a b", "a@b", "a?mtu=1", &"n".repeat(65)] {
            assert!(format!("{ID}@{node}").parse::<QueueAddress>().is_err(), "{node}");
        }
        for text in ["", "ff", &ID.replacen('0', "+", 1), &ID.replace('f', "g")] {
            assert!(text.parse::<QueueAddress>().is_err(), "{text}");
        }
        assert!(QueueAddress::from_bytes(&[0; 15]).is_err());
        assert!(QueueAddress::from_bytes(&[255; 17]).is_err());
    }
}
