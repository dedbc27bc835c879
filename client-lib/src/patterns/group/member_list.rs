//! The member list.

use std::collections::BTreeMap;

use super::{GroupEvent, Member, MemberId};

/// The members as of some event.
#[derive(Default)]
pub(crate) struct MemberList(BTreeMap<MemberId, Member>);

impl MemberList {
    pub fn new(members: &[Member]) -> Self {
        Self(members.iter().map(|member| (member.id, member.clone())).collect())
    }

    pub fn get(&self, id: MemberId) -> Option<&Member> {
        self.0.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Member> {
        self.0.values()
    }

    pub fn apply(&mut self, event: &GroupEvent) {
        match event {
            GroupEvent::Message(_) => {}
            GroupEvent::Joined(member) => _ = self.0.insert(member.id, member.clone()),
            GroupEvent::Left(id) | GroupEvent::Failed(id) => _ = self.0.remove(id),
            GroupEvent::JoinedSubgroup(id, name) => {
                self.0.entry(*id).and_modify(|it| _ = it.subgroups.insert(name.clone()));
            }
            GroupEvent::LeftSubgroup(id, name) => {
                self.0.entry(*id).and_modify(|it| _ = it.subgroups.remove(name));
            }
        }
    }
}
