//! The processes of a run: starting and hurting them.

use std::collections::BTreeSet;
use std::path::{Path as FilePath, PathBuf};
use std::time::Duration;

use tempfile::TempDir;
use termline_client::{Queue, StreamId};

use crate::cast::{LINKS, NODES, Part, Path, STREAMS, Topic};
use crate::journal::{Entry, Journal};
use crate::message::TERM_LENGTH;
use crate::player::{Player, assert_ended_by};
use crate::role::Role;
use crate::schedule::{Action, Step, Target};
use crate::support::*;

pub struct Stage {
    // Dropped first, so that nothing writes to the directories while they are removed.
    pub players: Vec<Player>,
    pub mesh: Mesh,
    pub proxies: Vec<LossyProxy>,
    journals: TempDir,
    encrypted: bool,
    /// What was in the drivers' directories before there was any stream.
    first_files: BTreeSet<PathBuf>,
}

impl Stage {
    pub fn start(seed: u64, seconds: u64) -> Self {
        let mut stage = Self {
            players: Vec::new(),
            mesh: Mesh::without_drivers(&NODES.concat(), &links(LINKS)),
            proxies: Vec::new(),
            journals: tempfile::tempdir().unwrap(),
            encrypted: seed % 2 == 1,
            first_files: BTreeSet::new(),
        };
        if std::env::var_os("TERMLINE_CHAOS_KEEP").is_some() {
            stage.journals.disable_cleanup(true);
            eprintln!("the journals are kept in {:?}", stage.journals.path());
        }
        let key = stage.journals.path().join("key");
        stage.mesh[NODES[0]].run(&["keygen", key.to_str().unwrap()]).success();
        for host in stage.mesh.hosts() {
            std::fs::copy(&key, host.root().join("key")).unwrap();
        }
        NODES.iter().for_each(|node| stage.start_driver(node));
        stage.mesh.wait_for_routes();
        stage.first_files = stage.new_files();
        NODES.iter().for_each(|node| stage.create_queues(node));
        // Beyond half an hour the pace drops, so that the recordings stay under 1.5 GB in all.
        let pace = Duration::from_millis(40.max(seconds / 45));
        (0..STREAMS.len()).for_each(|index| stage.start_stream(index, seed, pace));
        stage
    }

    fn start_driver(&mut self, node: &str) {
        self.mesh.start_node(node, if self.encrypted { &["--key-file", "key"] } else { &[] });
    }

    fn create_queues(&self, node: &str) {
        for stream in STREAMS.iter().filter(|stream| stream.queue_node() == Some(node)) {
            Queue::create(&self.mesh[node].client(), stream.name).unwrap();
        }
    }

    fn start_stream(&mut self, index: usize, seed: u64, pace: Duration) {
        let stream = &STREAMS[index];
        let (from, to, destinations) = self.channels(index, seed);
        if let Some(node) = stream.recorder {
            let client = self.mesh[node].client();
            client.start_recording(stream.name, &to[0], StreamId(index as i32)).unwrap();
        }
        for (place, (part, node, is_command)) in stream.parts().enumerate() {
            let host = &self.mesh[&node];
            let role = Role {
                part,
                is_command,
                client: self.players.len() as u32,
                life: 0,
                seed,
                stream: index,
                place,
                channel: if part == Part::Sender { &from } else { &to[place % to.len()] }.clone(),
                destinations: destinations.clone(),
                dir: host.dir(),
                archive: self.mesh[stream.recorder.unwrap_or(&node)].archive(),
                journals: self.journals.path().into(),
                // Queues and groups have several senders each.
                pace: if stream.is_published() { pace } else { 3 * pace },
                node,
            };
            self.players.push(Player::start(role, host));
        }
    }

    /// A stream's channel for its publishers, those for its receivers, and its manual destinations.
    fn channels(&mut self, stream: usize, seed: u64) -> (String, Vec<String>, Vec<String>) {
        let options = format!("term-length={TERM_LENGTH}&tether={}", !STREAMS[stream].droppable);
        let udp = |address: &dyn std::fmt::Display| format!("udp://{address}?{options}");
        let both = |channel: String| (channel.clone(), vec![channel], Vec::new());
        match STREAMS[stream].path {
            Path::Ipc => both(format!("ipc?{options}")),
            Path::Udp => both(udp(&free_address())),
            Path::Relay(nodes) => both(format!("relay://{nodes}?{options}&timeout=5s")),
            Path::LossyUdp => {
                let address = free_address();
                let proxy = LossyProxy::start(address, 0.05, seed);
                let channels = (udp(&proxy.address()), vec![udp(&address)], Vec::new());
                self.proxies.push(proxy);
                channels
            }
            Path::Destinations => {
                let receivers = STREAMS[stream].receivers.chars();
                let addresses = Vec::from_iter(receivers.map(|_| free_address().to_string()));
                let from = format!("aeron:udp?control-mode=manual|term-length={TERM_LENGTH}");
                (from, addresses.iter().map(|address| udp(address)).collect(), addresses)
            }
            Path::Topic(topic) => {
                let Topic { published, retained, .. } = topic;
                let options = format!("term-length={TERM_LENGTH}&timeout=5s&retain={retained}");
                let to = topic.interests.iter().map(|it| format!("topic:{}", it.pattern));
                (format!("topic:{published}?{options}"), to.collect(), Vec::new())
            }
            Path::Queue(_) | Path::Requests(_) | Path::Group(..) => both(String::new()),
        }
    }

    /// For each client, whether it is a command.
    pub fn commands(&self) -> Vec<bool> {
        self.players.iter().map(|player| player.role.is_command).collect()
    }

    pub fn journal(&self, stream: usize) -> PathBuf {
        self.journals.path().join(STREAMS[stream].name)
    }

    pub fn describe(&self, step: &Step) -> String {
        match step.target {
            Target::Driver(node) => format!("{:?} driver {}", step.action, NODES[node]),
            Target::Client(client) => {
                format!("{:?} {}", step.action, self.players[client].role.name())
            }
        }
    }

    pub fn perform(&mut self, step: &Step) {
        self.players.iter_mut().for_each(Player::check);
        match step.target {
            Target::Driver(node) => self.act_on_driver(NODES[node], step.action),
            Target::Client(client) => self.players[client].undergo(step.action),
        }
    }

    pub fn act_on_driver(&mut self, node: &str, action: Action) {
        match action {
            Action::Kill => {
                assert_ended_by(self.mesh[node].stop_driver(Signal::KILL), Signal::KILL)
            }
            Action::Terminate => drop(self.mesh[node].stop_driver(Signal::TERM).exited(0)),
            Action::Pause => self.mesh[node].driver().signal(Signal::STOP),
            Action::Resume => self.mesh[node].driver().signal(Signal::CONT),
            Action::Restart => {
                for index in (0..STREAMS.len()).filter(|&i| STREAMS[i].queue_node() == Some(node)) {
                    Journal::open(&self.journal(index)).add(Entry::QueueLost);
                }
                self.start_driver(node);
                self.create_queues(node);
            }
        }
    }

    /// The files in the drivers' directories that were not there at first.
    pub fn new_files(&self) -> BTreeSet<PathBuf> {
        let files = self.mesh.hosts().flat_map(|host| files_in(&host.dir()));
        files.filter(|file| !self.first_files.contains(file)).collect()
    }
}

fn files_in(dir: &FilePath) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}
