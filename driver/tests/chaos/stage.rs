//! The processes of a run: starting, hurting and ending them.

use std::collections::BTreeSet;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path as FilePath, PathBuf};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use termline_client::StreamId;

use crate::cast::{LINKS, NODES, Part, Path, STREAMS};
use crate::message::TERM_LENGTH;
use crate::roles::{Role, flow_note};
use crate::schedule::{Action, Step, Target};
use crate::support::*;

pub struct Stage {
    // Dropped first, so that nothing writes to the directories while they are removed.
    clients: Vec<(Role, Option<Process>)>,
    /// Clients that were sent SIGTERM. They may be waiting for a paused driver.
    leaving: Vec<Process>,
    pub mesh: Mesh,
    proxies: Vec<LossyProxy>,
    journals: TempDir,
    /// What was in the drivers' directories before there was any stream.
    first_files: BTreeSet<PathBuf>,
}

impl Stage {
    pub fn start(seed: u64, seconds: u64) -> Self {
        let mut stage = Self {
            clients: Vec::new(),
            leaving: Vec::new(),
            mesh: Mesh::start(LINKS),
            proxies: Vec::new(),
            journals: tempfile::tempdir().unwrap(),
            first_files: BTreeSet::new(),
        };
        stage.first_files = stage.files();
        // Beyond half an hour the pace drops, so that the recordings stay under 1 GB in all.
        let pace = Duration::from_millis(40.max(seconds / 45));
        for (index, stream) in STREAMS.iter().enumerate() {
            let (from, to) = stage.channels(index, seed);
            if let Some(node) = stream.recorder {
                let client = stage.mesh[node].client();
                client.start_recording(stream.name, &to, StreamId(index as i32)).unwrap();
            }
            for (part, node) in stream.parts() {
                let mut role = Role {
                    part,
                    client: stage.clients.len() as u32,
                    life: 0,
                    seed,
                    stream: index,
                    node: node.into(),
                    channel: if part == Part::Publisher { from.clone() } else { to.clone() },
                    dir: stage.mesh[node].dir(),
                    archive: stage.mesh[stream.recorder.unwrap_or(node)].archive(),
                    journal: stage.journal(index),
                    pace,
                };
                let process = role.start();
                stage.clients.push((role, Some(process)));
            }
        }
        stage
    }

    /// A stream's channel for its publishers, and for its receivers.
    fn channels(&mut self, stream: usize, seed: u64) -> (String, String) {
        let options = format!("term-length={TERM_LENGTH}&tether={}", !STREAMS[stream].droppable);
        let udp = |address| format!("udp://{address}?{options}");
        let both = |channel: String| (channel.clone(), channel);
        match STREAMS[stream].path {
            Path::Ipc => both(format!("ipc?{options}")),
            Path::Udp => both(udp(free_address())),
            Path::Relay(nodes) => both(format!("relay://{nodes}?{options}&timeout=5s")),
            Path::LossyUdp => {
                let address = free_address();
                let proxy = LossyProxy::start(address, 0.05, seed);
                let channels = (udp(proxy.address()), udp(address));
                self.proxies.push(proxy);
                channels
            }
        }
    }

    pub fn clients(&self) -> usize {
        self.clients.len()
    }

    pub fn journal(&self, stream: usize) -> PathBuf {
        self.journals.path().join(STREAMS[stream].name)
    }

    pub fn describe(&self, step: &Step) -> String {
        match step.target {
            Target::Driver(node) => format!("{:?} driver {}", step.action, NODES[node]),
            Target::Client(client) => {
                format!("{:?} {}", step.action, self.clients[client].0.name())
            }
        }
    }

    pub fn perform(&mut self, step: &Step) {
        self.check_clients();
        match step.target {
            Target::Driver(node) => self.act_on_driver(NODES[node], step.action),
            Target::Client(client) => self.act_on_client(client, step.action),
        }
    }

    fn act_on_driver(&mut self, node: &str, action: Action) {
        match action {
            Action::Kill => {
                assert_ended_by(self.mesh[node].stop_driver(Signal::KILL), Signal::KILL)
            }
            Action::Terminate => drop(self.mesh[node].stop_driver(Signal::TERM).exited(0)),
            Action::Pause => self.mesh[node].driver().signal(Signal::STOP),
            Action::Resume => self.mesh[node].driver().signal(Signal::CONT),
            Action::Restart => self.mesh.start_node(node, &[]),
        }
    }

    fn act_on_client(&mut self, client: usize, action: Action) {
        let (role, process) = &mut self.clients[client];
        let signal = match action {
            Action::Kill => Signal::KILL,
            Action::Terminate => Signal::TERM,
            Action::Pause => Signal::STOP,
            Action::Resume => Signal::CONT,
            Action::Restart => return *process = Some(role.start()),
        };
        process.as_ref().unwrap().signal(signal);
        match action {
            Action::Kill => assert_ended_by(process.take().unwrap().wait(), signal),
            Action::Terminate => self.leaving.extend(process.take()),
            _ => {}
        }
    }

    /// Fails if a client has ended unasked, or badly.
    fn check_clients(&mut self) {
        for (role, process) in &mut self.clients {
            if let Some(ended) = process.take_if(|process| !process.is_running()) {
                let Outcome { status, stderr, .. } = ended.wait();
                panic!("{} ended with {status}:\n{stderr}", role.name());
            }
        }
        for mut process in std::mem::take(&mut self.leaving) {
            match process.is_running() {
                true => self.leaving.push(process),
                false => assert_terminated(process),
            }
        }
    }

    /// Waits until every reader has a new message from each of its publishers, and every publisher
    /// has had one confirmed.
    pub fn wait_until_every_stream_flows(&mut self) {
        eprintln!("the faults are over");
        self.check_clients();
        self.clients.iter_mut().for_each(|(_, process)| process.as_mut().unwrap().write("calm\n"));
        for (publisher, _) in self.clients.iter().filter(|(role, _)| role.part == Part::Publisher) {
            for (role, process) in &self.clients {
                let reads = role.stream == publisher.stream && role.part != Part::Publisher;
                if reads || role.client == publisher.client {
                    process.as_ref().unwrap().wait_for_note(&flow_note(publisher.client));
                }
            }
        }
        assert!(self.proxies.iter().all(|proxy| proxy.dropped()[0] > 0), "a proxy lost nothing");
    }

    /// Ends the clients and recordings, and waits until the drivers have let go of everything.
    pub fn wind_down(&mut self) {
        eprintln!("every stream flows");
        self.check_clients();
        self.leaving.drain(..).for_each(assert_terminated);
        for publishers in [true, false] {
            let group =
                self.clients.iter_mut().filter(|c| (c.0.part == Part::Publisher) == publishers);
            let processes = Vec::from_iter(group.filter_map(|(_, process)| process.take()));
            processes.iter().for_each(|process| process.signal(Signal::TERM));
            processes.into_iter().for_each(|process| drop(process.wait().exited(0)));
        }
        for stream in &STREAMS {
            if let Some(node) = stream.recorder {
                self.mesh[node].client().stop_recording(stream.name).unwrap();
            }
        }
        let started = Instant::now();
        wait_until("the drivers to let go", || {
            let left = self.leftovers();
            assert!(left.is_empty() || started.elapsed() < DEADLINE / 2, "left over: {left:#?}");
            left.is_empty()
        });
    }

    fn leftovers(&self) -> Vec<String> {
        let files = self.files();
        let mut left =
            Vec::from_iter(files.difference(&self.first_files).map(|file| format!("{file:?}")));
        for stats in self.mesh.hosts().map(Host::stats) {
            let mesh = stats.mesh.as_ref().unwrap();
            let held = stats.sessions.len() + stats.subscriptions.len() + mesh.circuits.len();
            if held > 0 || mesh.forwarding_entries + mesh.reserved_bytes > 0 {
                left.push(format!("{stats:?}"));
            }
        }
        left
    }

    fn files(&self) -> BTreeSet<PathBuf> {
        self.mesh.hosts().flat_map(|host| files_in(&host.dir())).collect()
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

fn files_in(dir: &FilePath) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

fn assert_ended_by(Outcome { status, stderr, .. }: Outcome, signal: Signal) {
    let as_meant = status.signal() == Some(signal.as_raw()) && !stderr.contains("panicked");
    assert!(as_meant, "it ended with {status}:\n{stderr}");
}

/// A client exits with 0 on SIGTERM, unless it had no handler yet.
fn assert_terminated(client: Process) {
    match client.wait() {
        outcome if outcome.status.signal().is_some() => assert_ended_by(outcome, Signal::TERM),
        outcome => drop(outcome.exited(0)),
    }
}
