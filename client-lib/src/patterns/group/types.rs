//! The public types of groups: orders, members, events and errors.

use std::collections::BTreeSet;
use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_log::EndReason;

/// The order in which a group delivers. It is fixed when the group is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum Order {
    /// Each sender's messages come in the order in which it sent them.
    Fifo,
    /// As `Fifo`, and a message also comes after all that its sender had received, directly or
    /// through others.
    Causal,
    /// As `Causal`, and all members also see messages and membership events in one order, which the
    /// home decides.
    Total,
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Fifo => "fifo",
            Self::Causal => "causal",
            Self::Total => "total",
        })
    }
}

/// A member's number. Numbers count from 1 in the order of joining, and a group never reuses one.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct MemberId(pub u32);

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An entry of the member list.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Member {
    /// The member's number.
    pub id: MemberId,
    /// The member's node, which is [`LONE_NODE`](crate::LONE_NODE) without a mesh.
    pub node: String,
    /// The subgroups that the member is in.
    pub subgroups: BTreeSet<String>,
    /// The stream on which the member receives the other members' messages.
    pub(crate) stream: i32,
}

/// The recipients of a message. The sender gets the message too, if it is among them.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum To {
    /// Every member.
    All,
    /// One member.
    Member(MemberId),
    /// The members of a subgroup, which may be empty.
    Subgroup(String),
}

impl To {
    pub(crate) fn includes(&self, member: &Member) -> bool {
        match self {
            Self::All => true,
            Self::Member(id) => *id == member.id,
            Self::Subgroup(name) => member.subgroups.contains(name),
        }
    }
}

/// A message that has been delivered.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct GroupMessage {
    /// The sender.
    pub from: MemberId,
    /// The recipients.
    pub to: To,
    /// What was sent.
    pub payload: Vec<u8>,
}

/// What a member receives. Membership events come in the same order for every member.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum GroupEvent {
    /// A message.
    Message(GroupMessage),
    /// Another member has joined. This comes before any of its messages.
    Joined(Member),
    /// A member has left, and all that it sent has been delivered.
    Left(MemberId),
    /// A member or its node has died. Its last messages may be missing, and no more will come.
    Failed(MemberId),
    /// A member, perhaps this one, has joined the subgroup with this name.
    JoinedSubgroup(MemberId, String),
    /// A member, perhaps this one, has left the subgroup with this name.
    LeftSubgroup(MemberId, String),
}

/// Why a call on a group failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields mean")]
pub enum GroupError {
    /// The group was created with another order.
    #[error(
        "the group {name} has {actual} order, not {wanted}; join with {actual}, or choose another name"
    )]
    #[non_exhaustive]
    WrongOrder { name: String, actual: Order, wanted: Order },
    /// The group was to be created, but it exists.
    #[error("the group {0} exists; join it, or choose another name")]
    Exists(String),
    /// The group does not exist, and was not to be created.
    #[error("there is no group {0}; check the name and the home, or create it")]
    NotFound(String),
    /// The recipient never was a member, or has gone.
    #[error("the group has no member {0}; see its member list")]
    NoSuchMember(MemberId),
    /// The call would have waited, perhaps for itself: this member's event buffer is full, and no
    /// other thread was the last to receive. Nothing was sent.
    #[error("this member's buffer of events is full; receive them, then try again")]
    Backlog,
    /// The home's driver stopped, died or stayed out of reach. The group is over.
    #[error("the group's home, node {node}, is lost: {reason}; join again once it is back")]
    #[non_exhaustive]
    HomeLost { node: String, reason: EndReason },
    /// This member could not continue, and the others see it as failed.
    #[error("this member has dropped out of the group: {0}")]
    Broken(String),
    /// Members died that may lack some of this member's messages. The surviving members have them.
    #[error(
        "member {} died and may lack some of the messages; the others have them",
        Vec::from_iter(.members.iter().map(MemberId::to_string)).join(" and member ")
    )]
    #[non_exhaustive]
    Undelivered { members: Vec<MemberId> },
    /// This member has left.
    #[error("this member has left the group; join again to use it")]
    Left,
}
