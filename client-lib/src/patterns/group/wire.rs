//! The messages between members and their home. The tests fix their bytes.

use std::sync::Arc;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{GroupEvent, Member, MemberId, Order, To};
use crate::CircuitOptions;

/// The port that members connect to. Its number is the version of the whole group protocol.
pub const PORT: &str = "termline.groups.1";

/// How many membership events the group has had.
pub(crate) type Epoch = u64;

/// The shortest term that a log can have.
const SHORT_TERM: usize = 64 << 10;

/// The greeting of a member's circuit.
#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub struct JoinRequest {
    /// The group's name.
    pub name: String,
    /// The order that the group must have.
    pub order: Order,
    /// Whether the group must exist, or must not.
    pub exists: Option<bool>,
    /// How long the member's node may be out of reach.
    pub outage_ms: u64,
    /// The stream on which the member receives the other members' messages. A negative id also
    /// names the member's inbox.
    pub stream: i32,
}

impl JoinRequest {
    /// The settings of the member's circuit, for the end that writes `to_home` or for the other.
    ///
    /// In total order the circuit carries the messages, so a member that `is_remote` from the home
    /// needs the usual window. Other logs are small enough for the largest group to fit in 64 MB.
    pub fn circuit_options(&self, to_home: bool, is_remote: bool) -> CircuitOptions {
        let options = CircuitOptions::new().outage(Duration::from_millis(self.outage_ms));
        match self.order {
            Order::Total if is_remote => options,
            Order::Total if !to_home => options.term_length(2 * SHORT_TERM),
            _ => options.term_length(SHORT_TERM),
        }
    }
}

/// The reason for rejecting a member. `order` is the existing group's, or `None` if there is no
/// such group.
pub fn mismatch(order: Option<Order>) -> String {
    order.map_or("no such group".into(), |order| format!("the group has {order} order"))
}

/// From a member to the home.
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum HomeRequest {
    Send(To, Vec<u8>),
    Subgroup { name: String, inside: bool },
    Leave,
}

/// From member to member, about the sending to an inbox. In FIFO and causal order, a notice is the
/// payload of every message that goes through the home. Only members with inboxes exchange them.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(crate) enum Notice {
    Stop,
    /// The answer to `Stop`.
    Stopped,
    Resume,
}

/// The home's first frame to a member. Every later frame is a [`GroupEvent`].
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct Welcome {
    pub id: MemberId,
    /// The epoch at which the member joined.
    pub epoch: Epoch,
    pub members: Vec<Member>,
}

/// Identifies a message among its sender's messages. Both fields only increase.
#[derive(
    Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub(crate) struct Stamp {
    pub number: u64,
    /// The sender's epoch at the time of sending, which determines who was a member.
    pub epoch: Epoch,
}

/// A message from member to member. Without content it is a stub, which stands for a message that
/// went only to others.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct Direct {
    pub stamp: Stamp,
    /// The vector clock, in the order of the ids: each other member's last message that must come
    /// before this one. An entry that the recipient has had from this sender before may be left out.
    pub after: Vec<(MemberId, Stamp)>,
    pub content: Option<(To, Vec<u8>)>,
}

/// The memory that a queued entry is assumed to use besides its payload.
const OVERHEAD: usize = 256;

impl Direct {
    pub fn memory(&self) -> usize {
        let payload = self.content.as_ref().map_or(0, |(_, payload)| payload.len());
        OVERHEAD + self.after.len() * size_of::<(MemberId, Stamp)>() + payload
    }
}

impl GroupEvent {
    pub(crate) fn memory(&self) -> usize {
        OVERHEAD + if let Self::Message(message) = self { message.payload.len() } else { 0 }
    }
}

pub(crate) type Frame = Arc<Vec<u8>>;

pub(crate) fn encode(value: &impl BorshSerialize) -> Frame {
    Arc::new(crate::control::to_bytes(value))
}

pub(crate) fn decode<T: BorshDeserialize>(frame: &[u8]) -> Result<T, crate::Error> {
    borsh::from_slice(frame).map_err(|_| garbled())
}

pub(crate) fn garbled() -> crate::Error {
    let problem = "a peer's stream is garbled; use the same release everywhere";
    super::GroupError::Broken(problem.into()).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::assert_bytes;
    use crate::patterns::group::GroupMessage;

    const ID: &[u8] = &[7, 0, 0, 0];
    const TEXT: &[u8] = b"\x01\0\0\0g";

    /// Members and homes of different releases rely on these bytes.
    #[test]
    fn frames_keep_their_bytes() {
        let (id, text, long) = (MemberId(7), || String::from("g"), u64::to_le_bytes);
        let (name, order, exists) = (text(), Order::Total, Some(false));
        let join_request = JoinRequest { name, order, exists, outage_ms: 9, stream: 7 };
        assert_bytes(join_request, &[TEXT, &[2, 1, 0], &long(9), ID]);
        assert_bytes(HomeRequest::Send(To::All, text().into()), &[&[0, 0], TEXT]);
        assert_bytes(HomeRequest::Subgroup { name: text(), inside: true }, &[&[1], TEXT, &[1]]);
        assert_bytes(HomeRequest::Leave, &[&[2]]);
        assert_bytes([Notice::Stop, Notice::Stopped, Notice::Resume], &[&[0, 1, 2]]);

        let member = Member { id, node: text(), subgroups: [text()].into(), stream: 7 };
        let entry = &[ID, TEXT, &[1, 0, 0, 0], TEXT, ID].concat();
        let welcome = Welcome { id, epoch: 9, members: vec![member.clone()] };
        assert_bytes(welcome, &[ID, &long(9), &[1, 0, 0, 0], entry]);
        let message = GroupMessage { from: id, to: To::Member(id), payload: text().into() };
        assert_bytes(GroupEvent::Message(message), &[&[0], ID, &[1], ID, TEXT]);
        assert_bytes(GroupEvent::Joined(member), &[&[1], entry]);
        assert_bytes(GroupEvent::Left(id), &[&[2], ID]);
        assert_bytes(GroupEvent::Failed(id), &[&[3], ID]);
        assert_bytes(GroupEvent::JoinedSubgroup(id, text()), &[&[4], ID, TEXT]);
        assert_bytes(GroupEvent::LeftSubgroup(id, text()), &[&[5], ID, TEXT]);

        let (stamp, stamped) = (Stamp { number: 8, epoch: 9 }, &[long(8), long(9)].concat());
        let content = Some((To::Subgroup(text()), text().into()));
        let direct = Direct { stamp, after: [(id, stamp)].into(), content };
        assert_bytes(direct, &[stamped, &[1, 0, 0, 0], ID, stamped, &[1, 2], TEXT, TEXT]);
    }
}
