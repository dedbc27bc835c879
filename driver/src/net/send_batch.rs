//! Arranging datagrams as the messages of one `sendmmsg`.

use std::ops::Range;

use libc::{iovec, mmsghdr};

use super::sys::{self, Cmsgs, RawAddress};
use crate::protocol::{MAX_DATAGRAMS, MAX_RUN, MAX_RUN_BYTES, Part, Peer};

/// The arguments of one `sendmmsg`. Its pointers mean nothing outside the call that fills it.
pub(super) struct SendBatch {
    /// The parts of the datagrams, in order.
    pub parts: [iovec; Part::MAX],
    pub datagrams: [Datagram; MAX_DATAGRAMS],
    /// The parts of the messages. Parts of one message that are adjacent in memory are merged.
    merged: [iovec; Part::MAX],
    pub messages: [mmsghdr; MAX_DATAGRAMS],
    controls: [Cmsgs; MAX_DATAGRAMS],
    /// How many datagrams each message holds.
    pub counts: [usize; MAX_DATAGRAMS],
    pub name: (RawAddress, usize),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Datagram {
    /// The indexes of its first part, and of the part after its last.
    pub parts: (usize, usize),
    pub length: usize,
}

// SAFETY: the pointers are written and used within one call, on the thread that makes the call.
unsafe impl Send for SendBatch {}

impl SendBatch {
    pub fn new() -> Box<Self> {
        let nothing = iovec { iov_base: std::ptr::null_mut(), iov_len: 0 };
        Box::new(Self {
            parts: [nothing; Part::MAX],
            datagrams: [Datagram::default(); MAX_DATAGRAMS],
            merged: [nothing; Part::MAX],
            messages: [sys::empty_message(); MAX_DATAGRAMS],
            controls: [Cmsgs::EMPTY; MAX_DATAGRAMS],
            counts: [0; MAX_DATAGRAMS],
            name: (RawAddress::EMPTY, 0),
        })
    }

    /// Makes messages of the datagrams in `range`, and returns how many there are.
    pub fn build(&mut self, range: Range<usize>, gso: bool, to: Peer) -> usize {
        let mut rest = &self.datagrams[range];
        let (mut parts, mut controls) = (&mut self.merged[..], self.controls.iter_mut());
        let mut messages = 0;
        while let (Some(first), Some(control)) = (rest.first(), controls.next()) {
            let count = if gso { segments(rest) } else { 1 };
            let mut used = 0;
            for part in &self.parts[first.parts.0..rest[count - 1].parts.1] {
                match parts[..used].last_mut() {
                    Some(last)
                        if last.iov_base.wrapping_byte_add(last.iov_len) == part.iov_base =>
                    {
                        last.iov_len += part.iov_len;
                    }
                    _ => (parts[used], used) = (*part, used + 1),
                }
            }
            let own;
            (own, parts) = parts.split_at_mut(used);

            control.length = 0;
            if count > 1 {
                control.push_segment_size(first.length);
            }
            to.local.into_iter().for_each(|source| control.push_source(source));
            let header = &mut self.messages[messages].msg_hdr;
            let name = if self.name.1 == 0 { std::ptr::null_mut() } else { &raw mut self.name.0 };
            (header.msg_name, header.msg_namelen) = (name.cast(), self.name.1 as _);
            (header.msg_iov, header.msg_iovlen) = (own.as_mut_ptr(), used as _);
            header.msg_control = control.bytes.as_mut_ptr().cast();
            header.msg_controllen = control.length as _;
            self.counts[messages] = count;
            (rest, messages) = (&rest[count..], messages + 1);
        }
        messages
    }
}

/// How many datagrams from the front can go as one GSO message. All must be as long as the first,
/// except for a shorter last one.
fn segments(datagrams: &[Datagram]) -> usize {
    let (size, mut bytes) = (datagrams[0].length, datagrams[0].length);
    let followers = datagrams.windows(2).take(MAX_RUN - 1).take_while(|pair| {
        bytes += pair[1].length;
        pair[0].length == size && (1..=size).contains(&pair[1].length) && bytes <= MAX_RUN_BYTES
    });
    1 + followers.count()
}
