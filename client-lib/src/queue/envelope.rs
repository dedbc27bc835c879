//! The header at the start of each message of a queue; docs/log-format.md has its layout.
//!
//! An address on the same node as the message's queue, its *home*, leaves the node's name out.

use super::{QueueAddress, QueueError, QueueId};

/// The length of the fixed part. The whole is a multiple of it, so that the body stays aligned.
pub(super) const FIXED: usize = 8;
/// In place of the length of a node's name: the node is the home's.
const AT_HOME: u8 = 255;

/// What a message carries besides its bytes. The default is type 0 and nothing else.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Envelope<'a> {
    kind: u32,
    reply: Option<(&'a QueueAddress, u64)>,
    handles: &'a [QueueAddress],
}

impl<'a> Envelope<'a> {
    /// The most handles in one message.
    pub const MAX_HANDLES: usize = 16;

    /// An envelope with the given message type, whose meaning is up to the application.
    #[inline]
    pub fn new(kind: u32) -> Self {
        Self { kind, ..Self::default() }
    }

    /// Says where to reply, with a number that tells this request from the sender's others.
    #[inline]
    pub fn reply_to(self, address: &'a QueueAddress, correlation: u64) -> Self {
        Self { reply: Some((address, correlation)), ..self }
    }

    /// Passes the addresses of queues to the receiver.
    #[inline]
    pub fn handles(self, handles: &'a [QueueAddress]) -> Self {
        Self { handles, ..self }
    }

    /// The type and the handles.
    #[inline]
    pub(crate) fn contents(&self) -> (u32, &'a [QueueAddress]) {
        (self.kind, self.handles)
    }

    #[inline]
    fn addresses(&self) -> impl Iterator<Item = &'a QueueAddress> {
        self.reply.map(|(address, _)| address).into_iter().chain(self.handles)
    }

    /// Its length in a message to `home`, if it may be sent there.
    #[inline]
    pub(crate) fn measure(&self, home: &QueueAddress) -> Result<usize, QueueError> {
        if self.handles.len() > Self::MAX_HANDLES {
            return Err(QueueError::TooManyHandles { count: self.handles.len() });
        }
        let mut length = FIXED + self.reply.map_or(0, |_| size_of::<u64>());
        for address in self.addresses() {
            length += size_of::<u128>() + 1;
            match address.node_bytes() {
                node if node == home.node_bytes() => {}
                [] => return Err(QueueError::LocalAddress { id: address.id() }),
                node => length += node.len(),
            }
        }
        Ok(length.next_multiple_of(FIXED))
    }

    /// Fills `header`, which has the measured length.
    #[inline]
    pub(super) fn write(&self, home: &QueueAddress, header: &mut [u8]) {
        let (length, mut at) = (header.len() as u16, 0);
        let mut put = |bytes: &[u8]| {
            header[at..at + bytes.len()].copy_from_slice(bytes);
            at += bytes.len();
        };
        put(&self.kind.to_le_bytes());
        put(&length.to_le_bytes());
        put(&[self.reply.is_some().into(), self.handles.len() as u8]);
        if let Some((_, correlation)) = self.reply {
            put(&correlation.to_le_bytes());
        }
        for address in self.addresses() {
            put(&address.id().0.to_le_bytes());
            match address.node_bytes() {
                node if node == home.node_bytes() => put(&[AT_HOME]),
                node => {
                    put(&[node.len() as u8]);
                    put(node);
                }
            }
        }
        if at < header.len() {
            header[at..].fill(0);
        }
    }
}

/// The fixed part of an envelope that has been checked.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub kind: u32,
    pub length: usize,
    replies: bool,
    handles: usize,
}

impl Header {
    #[inline]
    pub fn read(message: &[u8], home: &QueueAddress) -> Option<Self> {
        let &[a, b, c, d, low, high, replies @ 0..=1, handles] = message.first_chunk()? else {
            return None;
        };
        let header = Self {
            kind: u32::from_le_bytes([a, b, c, d]),
            length: u16::from_le_bytes([low, high]).into(),
            replies: replies == 1,
            handles: handles.into(),
        };
        let count = usize::from(replies) + header.handles;
        let valid = (FIXED..=message.len()).contains(&header.length)
            && header.length.is_multiple_of(FIXED)
            && header.handles <= Envelope::MAX_HANDLES
            && (count == 0 || header.addresses(message, home).count() == count);
        valid.then_some(header)
    }

    #[inline]
    pub fn reply_to(self, message: &[u8], home: &QueueAddress) -> Option<(QueueAddress, u64)> {
        let correlation = message.get(FIXED..).filter(|_| self.replies)?.first_chunk()?;
        Some((self.addresses(message, home).next()?, u64::from_le_bytes(*correlation)))
    }

    pub fn handles(
        self,
        message: &[u8],
        home: &QueueAddress,
    ) -> impl Iterator<Item = QueueAddress> {
        self.addresses(message, home).skip(self.replies.into())
    }

    /// Ends early at one that is malformed.
    #[inline]
    fn addresses(self, message: &[u8], home: &QueueAddress) -> impl Iterator<Item = QueueAddress> {
        let start = FIXED + usize::from(self.replies) * size_of::<u64>();
        let mut rest = message.get(start..self.length).unwrap_or_default();
        (0..usize::from(self.replies) + self.handles).map_while(move |_| {
            let id = QueueId(u128::from_le_bytes(*rest.split_off(..16)?.first_chunk()?));
            match *rest.split_off_first()? {
                AT_HOME => Some(home.beside(id)),
                0 => None,
                length => QueueAddress::new(id, rest.split_off(..usize::from(length))?),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(node: &str, id: u128) -> QueueAddress {
        QueueAddress::new(QueueId(id), node.as_bytes()).unwrap()
    }

    fn encode(envelope: Envelope, home: &QueueAddress) -> Vec<u8> {
        let mut bytes = vec![9; envelope.measure(home).unwrap()];
        envelope.write(home, &mut bytes);
        bytes
    }

    #[test]
    fn a_local_request_of_32_bytes_fits_two_cache_lines() {
        let home = at(&"n".repeat(64), 1);
        assert_eq!(encode(Envelope::new(7), &home), [7, 0, 0, 0, 8, 0, 0, 0]);
        let request = Envelope::new(7).reply_to(&home, 1).measure(&home).unwrap();
        assert!(32 + request + 32 <= 128, "{request}");
    }

    #[test]
    fn a_damaged_envelope_is_refused_or_read_whole() {
        let (home, reply, handles) = (at("a", 1), at("b", 2), [at("a", 3), at("far", 4)]);
        let good = encode(Envelope::new(7).reply_to(&reply, 5).handles(&handles), &home);
        let header = Header::read(&good, &home).unwrap();
        assert_eq!(header.reply_to(&good, &home), Some((reply, 5)));
        assert!(header.handles(&good, &home).eq(handles));
        for index in 0..good.len() {
            assert!(Header::read(&good[..index], &home).is_none());
            for value in 0..=255 {
                let mut bytes = good.clone();
                bytes[index] = value;
                if let Some(header) = Header::read(&bytes, &home) {
                    assert_eq!(header.handles(&bytes, &home).count(), header.handles);
                    assert_eq!(header.reply_to(&bytes, &home).is_some(), header.replies);
                }
            }
        }
    }
}
