//! The 32-byte header of a DATA or PAD frame, which is Aeron's. All fields are little-endian.
//!
//! ```text
//!  0               4       5       6               8
//! +---------------+-------+-------+---------------+
//! | frame length  |version| flags |     type      |  the "head" word
//! +---------------+-------+-------+---------------+
//! |  term offset  |          session id           |
//! +---------------+-------------------------------+
//! |   stream id   |            term id            |
//! +---------------+-------------------------------+
//! |       sequence (Aeron's reserved value)       |
//! +-----------------------------------------------+
//! ```

static_assertions::assert_cfg!(target_endian = "little", "logs are laid out little-endian");

/// The length of a frame header.
pub const HEADER_LENGTH: usize = 32;
/// Every frame starts on a multiple of this.
pub const WIRE_ALIGNMENT: usize = 32;
/// Every frame that Termline writes, slack padding aside, starts on a multiple of this, unless its
/// log is [wire-aligned](crate::LogParams::wire_aligned).
pub const LINE: usize = 64;

/// The type of a frame that only takes up space.
pub const PAD: u16 = 0;
/// The type of a frame that carries a message or a fragment of one.
pub const DATA: u16 = 1;

/// Flag: the frame begins a message.
pub const FIRST: u8 = 0x80;
/// Flag: the frame ends a message.
pub const LAST: u8 = 0x40;
/// Both fragment flags: the frame is a whole message.
pub const WHOLE: u8 = FIRST | LAST;
/// Flag on a PAD: the frame stands for data that never arrived.
pub(crate) const LOST: u8 = 0x01;

/// Where the sequence lies in the header.
pub(crate) const SEQUENCE_OFFSET: u64 = 24;
/// In the sequence field of a [`LOST`] pad: the number of the next message is not known.
pub(crate) const UNKNOWN_SEQUENCE: u64 = u64::MAX;

/// The head of the slack PAD, which fills the rest of a frame's last cache line.
pub(crate) const SLACK: Head = Head::new(PAD, WHOLE, HEADER_LENGTH);

/// The first eight bytes of a frame: its length, version, flags and type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head(pub u64);

impl Head {
    /// The head of a version 0 frame.
    #[inline]
    pub const fn new(kind: u16, flags: u8, length: usize) -> Self {
        Self(length as u32 as u64 | (flags as u64) << 40 | (kind as u64) << 48)
    }

    /// The frame's length with its header, without alignment filler.
    #[inline]
    pub const fn length(self) -> usize {
        self.0 as u32 as usize
    }

    /// The protocol version, which must be 0.
    #[inline]
    pub const fn version(self) -> u8 {
        (self.0 >> 32) as u8
    }

    /// The flag bits.
    #[inline]
    pub const fn flags(self) -> u8 {
        (self.0 >> 40) as u8
    }

    /// The frame type.
    #[inline]
    pub const fn kind(self) -> u16 {
        (self.0 >> 48) as u16
    }

    /// Whether this is a DATA frame holding a whole message, with no other flag.
    #[inline]
    pub(crate) const fn is_plain_message(self) -> bool {
        self.0 >> 32 == Self::new(DATA, WHOLE, 0).0 >> 32
    }

    /// Whether this is a DATA or PAD frame of at most `room` bytes.
    #[inline]
    pub const fn fits(self, room: usize) -> bool {
        self.kind() <= DATA && self.length() >= HEADER_LENGTH && self.length() <= room
    }
}

/// Rounds `length` up to a multiple of `alignment`, a power of two.
#[inline]
pub const fn align(length: usize, alignment: usize) -> usize {
    (length + alignment - 1) & !(alignment - 1)
}
