//! The end of a run: everything must flow again, and then let go of all that it held.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use termline_client::Queue;

use crate::cast::{NODES, Part, STATE, STEADY, STREAMS};
use crate::journal::{Entry, Journal};
use crate::message::{Label, Reader, Run};
use crate::notebook::{Flow, declare_calm};
use crate::player::Player;
use crate::role::Role;
use crate::schedule::Action;
use crate::stage::Stage;
use crate::support::{DEADLINE, Host};

/// Takes what is left in a queue.
const SWEEPER: Reader = Run(u32::MAX, 0, 0);

/// Waits until `remaining` lists nothing, and shows the list every 15 s.
fn wait_for_none(what: &str, mut remaining: impl FnMut() -> Vec<String>) {
    let (started, mut shown) = (Instant::now(), 0);
    while let left @ [_, ..] = &remaining()[..] {
        if started.elapsed().as_secs() / 15 > shown {
            eprintln!("{what} after {:.0?}:\n{}", started.elapsed(), left.join("\n"));
            shown += 1;
        }
        assert!(started.elapsed() < DEADLINE, "there are still {what}:\n{}", left.join("\n"));
        sleep(Duration::from_millis(50));
    }
}

impl Stage {
    /// Waits until every reader has a new message from each of its senders (a queue's reader, from
    /// any), and every sender has had one confirmed.
    pub fn wait_until_every_stream_flows(&mut self) {
        eprintln!("the faults are over");
        declare_calm();
        self.players.iter_mut().for_each(Player::check);
        self.players.iter_mut().for_each(Player::calm);
        wait_for_none("stuck clients", || {
            self.players.iter_mut().for_each(Player::check);
            let stuck = self.players.iter().filter(|player| !self.flows(&player.role));
            stuck.map(Player::describe).collect()
        });
        assert!(self.proxies.iter().all(|proxy| proxy.dropped()[0] > 0), "a proxy lost nothing");
    }

    fn flows(&self, role: &Role) -> bool {
        let roles = self.players.iter().map(|player| &player.role);
        let senders = roles.filter(|other| other.stream == role.stream && other.sends());
        let mut heard = senders.map(|sender| Flow::From(sender.client).marker(role).exists());
        let receives = match role.part {
            Part::Sender => true,
            _ if role.stream().queue_node().is_some() => heard.any(|heard| heard),
            _ => heard.all(|heard| heard),
        };
        receives && (!role.sends() || Flow::Confirmed.marker(role).exists())
    }

    /// Ends the clients, queues and recordings, and waits until the drivers have let go of everything.
    pub fn wind_down(&mut self) {
        for senders in [true, false] {
            let group = self.players.iter_mut().filter(|player| player.role.sends() == senders);
            let group = Vec::from_iter(group);
            group.iter().for_each(|player| player.stop());
            group.into_iter().for_each(Player::wait);
        }
        self.clear_retained_values();
        for (index, stream) in STREAMS.iter().enumerate() {
            stream.queue_node().into_iter().for_each(|node| self.sweep(&self.mesh[node], index));
        }
        // A recording learns that a session broke off only when the session times out.
        wait_for_none("sessions left", || {
            let sessions = self.mesh.hosts().flat_map(|host| host.stats().sessions);
            sessions.map(|session| format!("{session:?}")).collect()
        });
        for stream in &STREAMS {
            if let Some(node) = stream.recorder {
                self.mesh[node].client().stop_recording(stream.name).unwrap();
            }
        }
        wait_for_none("leftovers", || self.leftovers());
    }

    /// Checks that every node gets each name's last value, whose publisher has gone, and clears them.
    fn clear_retained_values(&self) {
        let index = STREAMS.iter().position(|stream| stream.topic() == Some(&STATE)).unwrap();
        let mut confirmed = BTreeMap::new();
        for entry in Journal::read(&self.journal(index)) {
            if let Entry::Confirmed(writer, numbers, _) = entry {
                confirmed.extend(numbers.map(|number| (STATE.name_of(number), (writer, number))));
            }
        }
        for node in NODES {
            let mut late = self.mesh[node].client().subscribe_topic(STATE.published).unwrap();
            let mut missing = confirmed.clone();
            while !missing.is_empty() {
                let value = late.recv(DEADLINE);
                let value =
                    value.unwrap_or_else(|error| panic!("{node} lacks {missing:?}: {error}"));
                let Label { writer, number, .. } = Label::of(&value, index);
                let least = missing.remove(value.topic().unwrap());
                assert!(
                    least.is_some_and(|least| least <= (writer, number)),
                    "{node} got {number} of {writer:?} as a last value, after {confirmed:?}"
                );
            }
        }
        let cleared = self.mesh[STEADY].client().clear_retained(STATE.published).unwrap();
        assert_eq!(cleared, STATE.names.len() as u64, "the retained values");
    }

    /// Empties and destroys a queue, once all that its dead receivers held has come back.
    fn sweep(&self, host: &Host, index: usize) {
        let queue = Queue::find(&host.client(), STREAMS[index].name).unwrap();
        wait_for_none("users of a queue", || {
            let stats = queue.stats().unwrap();
            Vec::from_iter((stats.senders + stats.receivers > 0).then(|| format!("{stats:?}")))
        });
        let (mut receiver, mut journal) =
            (queue.receiver().unwrap(), Journal::open(&self.journal(index)));
        while let Some(message) = receiver.try_recv().unwrap() {
            let Label { writer, number, .. } = Label::of(&message, index);
            let entry = if message.is_redelivered() { Entry::GotAgain } else { Entry::Got };
            journal.add(entry(SWEEPER, writer, number));
        }
        queue.destroy(true).unwrap();
    }

    fn leftovers(&self) -> Vec<String> {
        let mut left = Vec::from_iter(self.new_files().iter().map(|file| format!("{file:?}")));
        for stats in self.mesh.hosts().map(Host::stats) {
            let mesh = stats.mesh.as_ref().unwrap();
            let held = stats.sessions.len() + stats.subscriptions.len() + mesh.circuits.len();
            let held = held + stats.retained.values as usize;
            if held > 0 || mesh.forwarding_entries + mesh.reserved_bytes > 0 {
                left.push(format!("{stats:?}"));
            }
        }
        left
    }

    pub fn stop_drivers(&mut self) {
        NODES.iter().for_each(|node| self.act_on_driver(node, Action::Terminate));
        let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let children: String = threads
            .flat_map(|task| std::fs::read_to_string(task.path().join("children")))
            .collect();
        assert_eq!(children, "", "processes are left");
    }
}
