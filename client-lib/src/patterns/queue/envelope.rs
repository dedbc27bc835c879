//! The header at the start of each message of a queue; docs/log-format.md has its layout.
//!
//! An address on the same node as the message's queue, its *home*, leaves the node's name out.

use super::clock::Deadline;
use super::{QueueAddress, QueueError, QueueId};

/// The length of the fixed part. An envelope's length is a multiple of this, so that the body stays
/// aligned.
pub(super) const FIXED: usize = 8;
/// Replaces the length of a node's name when the node is the home.
const AT_HOME: u8 = 255;
/// The length of an envelope with only a reply address on the home node, as in every request on one
/// host and every reply. Such envelopes and empty envelopes take a fast path.
const LOCAL_REPLY: usize = 40;
/// The flag for a reply address.
const HAS_REPLY: u8 = 1;
/// The flag for a deadline, which is the envelope's last word. A receiver that does not know the
/// flag finds the envelope malformed, and so cannot overlook the deadline.
const HAS_DEADLINE: u8 = 2;

/// What a message carries besides its bytes. The default is type 0 and nothing else.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Envelope<'a> {
    pub(crate) kind: u32,
    reply: Option<(&'a QueueAddress, u64)>,
    pub(crate) handles: &'a [QueueAddress],
    deadline: Option<Deadline>,
}

impl<'a> Envelope<'a> {
    /// The most handles in one message.
    pub const MAX_HANDLES: usize = 16;

    /// An envelope with the given message type, whose meaning is up to the application.
    #[inline]
    pub fn new(kind: u32) -> Self {
        Self { kind, ..Self::default() }
    }

    /// Says where to reply, with a number that distinguishes this request from the sender's other
    /// requests.
    #[inline]
    pub fn reply_to(self, address: &'a QueueAddress, correlation: u64) -> Self {
        Self { reply: Some((address, correlation)), ..self }
    }

    /// Passes the addresses of queues to the receiver.
    #[inline]
    pub fn handles(self, handles: &'a [QueueAddress]) -> Self {
        Self { handles, ..self }
    }

    #[inline]
    pub(crate) fn deadline(self, deadline: Option<Deadline>) -> Self {
        Self { deadline, ..self }
    }

    #[inline]
    fn addresses(&self) -> impl Iterator<Item = &'a QueueAddress> {
        self.reply.map(|(address, _)| address).into_iter().chain(self.handles)
    }

    /// The envelope's length in a message to `home`. Fails if the envelope may not be sent there.
    #[inline(always)]
    pub(crate) fn measure(&self, home: &QueueAddress) -> Result<usize, QueueError> {
        self.short_length(home).map_or_else(|| self.measure_any(home), Ok)
    }

    #[inline(always)]
    fn short_length(&self, home: &QueueAddress) -> Option<usize> {
        match self.reply {
            _ if !self.handles.is_empty() || self.deadline.is_some() => None,
            Some((address, _)) => address.is_on_node_of(home).then_some(LOCAL_REPLY),
            None => Some(FIXED),
        }
    }

    fn measure_any(&self, home: &QueueAddress) -> Result<usize, QueueError> {
        if self.handles.len() > Self::MAX_HANDLES {
            return Err(QueueError::TooManyHandles { count: self.handles.len() });
        }
        let mut length = FIXED + self.reply.map_or(0, |_| size_of::<u64>());
        for address in self.addresses() {
            length += size_of::<u128>() + 1;
            match address.node_bytes() {
                _ if address.is_on_node_of(home) => {}
                [] => return Err(QueueError::LocalAddress { id: address.id() }),
                node => length += node.len(),
            }
        }
        Ok(length.next_multiple_of(FIXED) + self.deadline.map_or(0, |_| size_of::<u64>()))
    }

    /// Fills `header`, which has the measured length.
    #[inline(always)]
    pub(super) fn write(&self, home: &QueueAddress, header: &mut [u8]) {
        let counts = u64::from(self.reply.is_some()) | (self.handles.len() as u64) << 8;
        let fixed = u64::from(self.kind) | (header.len() as u64) << 32 | counts << 48;
        header[..FIXED].copy_from_slice(&fixed.to_le_bytes());
        match (self.reply, self.short_length(home)) {
            (Some((address, correlation)), Some(_)) => {
                let header = &mut header[..LOCAL_REPLY];
                header[8..16].copy_from_slice(&correlation.to_le_bytes());
                header[16..32].copy_from_slice(&address.id().0.to_le_bytes());
                header[32..].copy_from_slice(&u64::from(AT_HOME).to_le_bytes());
            }
            (None, Some(_)) => {}
            (_, None) => self.write_addresses(home, header),
        }
    }

    fn write_addresses(&self, home: &QueueAddress, header: &mut [u8]) {
        let mut at = FIXED;
        let mut put = |bytes: &[u8]| {
            header[at..at + bytes.len()].copy_from_slice(bytes);
            at += bytes.len();
        };
        if let Some((_, correlation)) = self.reply {
            put(&correlation.to_le_bytes());
        }
        for address in self.addresses() {
            put(&address.id().0.to_le_bytes());
            match address.node_bytes() {
                _ if address.is_on_node_of(home) => put(&[AT_HOME]),
                node => {
                    put(&[node.len() as u8]);
                    put(node);
                }
            }
        }
        header[at..].fill(0);
        if let Some(Deadline(deadline)) = self.deadline {
            header[6] |= HAS_DEADLINE;
            let start = header.len() - size_of::<u64>();
            header[start..].copy_from_slice(&deadline.get().to_le_bytes());
        }
    }
}

/// The fixed part of a validated envelope, as one word.
#[derive(Clone, Copy, Default)]
pub(super) struct Header(u64);

impl Header {
    #[inline(always)]
    pub fn read(message: &[u8], home: &QueueAddress) -> Option<Self> {
        let header = Self(u64::from_le_bytes(*message.first_chunk()?));
        let valid = match (header.length(), header.flags(), header.handle_count()) {
            (FIXED, 0, 0) => true,
            (LOCAL_REPLY, HAS_REPLY, 0)
                if message.len() >= LOCAL_REPLY && message[32] == AT_HOME =>
            {
                true
            }
            _ => header.is_valid(message, home),
        };
        valid.then_some(header)
    }

    fn is_valid(self, message: &[u8], home: &QueueAddress) -> bool {
        (FIXED..=message.len()).contains(&self.length())
            && self.length().is_multiple_of(FIXED)
            && self.flags() & !(HAS_REPLY | HAS_DEADLINE) == 0
            && self.addresses_end() >= FIXED
            && self.handle_count() <= Envelope::MAX_HANDLES
            && self.addresses(message, home).count() == self.replies() + self.handle_count()
    }

    #[inline]
    pub fn kind(self) -> u32 {
        self.0 as u32
    }

    #[inline]
    pub fn length(self) -> usize {
        usize::from((self.0 >> 32) as u16)
    }

    #[inline]
    fn flags(self) -> u8 {
        (self.0 >> 48) as u8
    }

    #[inline]
    pub fn has_deadline(self) -> bool {
        self.flags() & HAS_DEADLINE != 0
    }

    pub fn deadline(self, message: &[u8]) -> Option<Deadline> {
        let word = message.get(self.addresses_end()..self.length())?.first_chunk()?;
        Some(Deadline::at(u64::from_le_bytes(*word)))
    }

    fn addresses_end(self) -> usize {
        self.length().saturating_sub(usize::from(self.has_deadline()) * size_of::<u64>())
    }

    /// 1 if there is a reply address.
    #[inline]
    fn replies(self) -> usize {
        usize::from(self.flags() & HAS_REPLY)
    }

    #[inline]
    pub fn handle_count(self) -> usize {
        (self.0 >> 56) as usize
    }

    /// The id in the reply address, and the correlation number.
    #[inline]
    pub fn reply_id(self, message: &[u8]) -> Option<(QueueId, u64)> {
        let rest = message.get(FIXED..).filter(|_| self.replies() == 1)?;
        let (correlation, rest) = rest.split_first_chunk()?;
        Some((QueueId(u128::from_le_bytes(*rest.first_chunk()?)), u64::from_le_bytes(*correlation)))
    }

    pub fn reply_to(self, message: &[u8], home: &QueueAddress) -> Option<(QueueAddress, u64)> {
        let (_, correlation) = self.reply_id(message)?;
        Some((self.addresses(message, home).next()?, correlation))
    }

    pub fn handles(
        self,
        message: &[u8],
        home: &QueueAddress,
    ) -> impl Iterator<Item = QueueAddress> {
        self.addresses(message, home).skip(self.replies())
    }

    /// The reply address and the handles. The iterator ends early at a malformed address.
    fn addresses(self, message: &[u8], home: &QueueAddress) -> impl Iterator<Item = QueueAddress> {
        let start = FIXED + self.replies() * size_of::<u64>();
        let mut rest = message.get(start..self.addresses_end()).unwrap_or_default();
        (0..self.replies() + self.handle_count()).map_while(move |_| {
            let id = QueueId(u128::from_le_bytes(*rest.split_off(..16)?.first_chunk()?));
            match *rest.split_off_first()? {
                AT_HOME => Some(home.with_id(id)),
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
    fn the_short_cut_writes_what_the_long_way_does() {
        let (home, reply) = (at("london", 1), at("london", u128::MAX - 2));
        let envelope = Envelope::new(7).reply_to(&reply, 5);
        let short = encode(envelope, &home);
        assert_eq!(envelope.measure_any(&home), Ok(short.len()));
        let mut long = [&short[..FIXED], &[9; LOCAL_REPLY - FIXED]].concat();
        envelope.write_addresses(&home, &mut long);
        assert_eq!(short, long);
        assert!(Header::read(&short, &home).unwrap().is_valid(&short, &home));
        assert!(Header::read(&short[..LOCAL_REPLY - 1], &home).is_none());
    }

    #[test]
    fn a_reply_address_on_a_node_with_a_short_name_keeps_it() {
        let (home, reply) = (at("london", 1), at("lon", 2));
        let bytes = encode(Envelope::new(7).reply_to(&reply, 5), &home);
        assert_eq!(bytes.len(), LOCAL_REPLY);
        assert_eq!(Header::read(&bytes, &home).unwrap().reply_to(&bytes, &home), Some((reply, 5)));
    }

    #[test]
    fn a_deadline_is_a_flag_and_a_last_word() {
        let home = at("london", 1);
        let envelope = Envelope::new(7).reply_to(&home, 5);
        let plain = encode(envelope, &home);
        assert_eq!(Header::read(&plain, &home).unwrap().deadline(&plain), None);
        let bytes = encode(envelope.deadline(Some(Deadline::at(9))), &home);
        let expected = [&[7, 0, 0, 0, 48, 0, 3, 0], &plain[FIXED..], &[9, 0, 0, 0, 0, 0, 0, 0]];
        assert_eq!(bytes, expected.concat());
        let header = Header::read(&bytes, &home).unwrap();
        assert_eq!(header.deadline(&bytes), Some(Deadline::at(9)));
        assert_eq!(header.reply_to(&bytes, &home), Some((home, 5)));
        // The flag without the word.
        assert!(Header::read(&[7, 0, 0, 0, 8, 0, 2, 0], &home).is_none());
        assert!(Header::read(&[&plain[..6], &[3], &plain[7..]].concat(), &home).is_none());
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
                    assert_eq!(header.handles(&bytes, &home).count(), header.handle_count());
                    assert_eq!(header.reply_to(&bytes, &home).is_some(), header.replies() == 1);
                }
            }
        }
    }
}
