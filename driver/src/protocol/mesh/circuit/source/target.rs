//! What a source knows of one destination.

use std::time::Duration;

use termline_client::Reach;
use termline_log::Departures;

use super::topic::Member;
use crate::protocol::Time;
use crate::protocol::mesh::message::Cause;
use crate::topology::NodeId;

/// Whether a destination takes part in the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// The destination has no subscriber. It is asked again at this time, and then after this
    /// interval.
    Absent(Time, Duration),
    Wanted,
    /// The destination has been part of a tree and has not left.
    Joined,
    /// The destination has been cut off for too long to count as a receiver. If it comes back, it is
    /// told what it has lost.
    Lapsed,
}

/// What a destination last reported of its subscribers.
#[derive(Clone, Copy, Default)]
pub(super) struct Standing {
    /// False if the destination, or a relay on the way to it, runs the first release.
    pub known: bool,
    pub droppable: bool,
    pub tagged: bool,
    /// Whether the others go on without the destination.
    pub expendable: bool,
}

pub(super) struct Target {
    pub node: NodeId,
    pub stage: Stage,
    /// What publishers are told of the destination, and which node reported that.
    pub reach: (Reach, NodeId),
    /// The subscribers that were last to leave the destination.
    pub left: Departures,
    pub standing: Standing,
    /// Since when a destination that has joined has been without a circuit.
    pub cut_off_at: Option<Time>,
    /// Whether the operator has been told that its tag is unknown.
    pub warned: bool,
    /// Present if the session is a topic's.
    pub member: Option<Member>,
}

impl Target {
    pub fn new(node: NodeId, me: NodeId) -> Self {
        let (left, standing, cut_off_at, warned) = Default::default();
        let (stage, reach) = (Stage::Wanted, (Reach::Binding, me));
        Self { node, stage, reach, left, standing, cut_off_at, warned, member: None }
    }

    #[inline]
    pub fn is_joined(&self) -> bool {
        self.stage == Stage::Joined
    }

    #[inline]
    pub fn is_connected(&self) -> bool {
        self.is_joined() && self.cut_off_at.is_none()
    }

    /// Whether the destination is known not to hold the others of its lane needlessly.
    #[inline]
    pub fn can_share(&self) -> bool {
        let Standing { known, expendable, .. } = self.standing;
        self.member.map_or(known, |member| !expendable || (known && member.sheddable))
    }

    /// Whether the destination has subscribers that have yet to see the session's end.
    #[inline]
    pub fn has_begun(&self) -> bool {
        matches!(self.stage, Stage::Joined | Stage::Lapsed)
    }
}

pub(super) fn reach_of(cause: Cause) -> Reach {
    match cause {
        Cause::NoSubscriber { .. } => Reach::NoSubscriber,
        Cause::NoRoute => Reach::NoRoute,
        Cause::RelayFull => Reach::RelayFull,
        Cause::HopLimit => Reach::HopLimit,
        Cause::NoResources => Reach::NoResources,
    }
}
