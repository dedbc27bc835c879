//! The clients. Each is this test program in a process of its own, and panics at a broken promise.
//!
//! A line on standard input says that the faults are over. Its end, or SIGTERM, says to stop.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{sleep, spawn};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use termline_client::{
    Client, EndReason, Error, Event, OfferError, PublishOptions, Reason, Replay, ReplayOptions,
    Sequence, StreamId,
};

use crate::cast::{Part, STREAMS};
use crate::journal::{Entry, Journal};
use crate::message::{Label, Writer};
use crate::order::Order;
use crate::support::Process;

const VARIABLE: &str = "TERMLINE_CHAOS_ROLE";
/// Shorter than some pauses, so that calls time out and are made again.
const PATIENCE: Duration = Duration::from_millis(700);

// Plain flags that publish no other data, so their orderings pair with nothing.
static CALM: AtomicBool = AtomicBool::new(false);
static STOP: AtomicBool = AtomicBool::new(false);

#[derive(Serialize, Deserialize)]
pub struct Role {
    pub part: Part,
    pub client: u32,
    /// How often this client has been started.
    pub life: u32,
    pub seed: u64,
    pub stream: usize,
    pub node: String,
    pub channel: String,
    pub dir: PathBuf,
    pub archive: PathBuf,
    pub journal: PathBuf,
    /// A publisher's pause between bursts.
    pub pace: Duration,
}

/// What a client says once a message that `publisher` sent after the last fault has got through.
pub fn flow_note(publisher: u32) -> String {
    format!("client {publisher} gets through")
}

/// What a client keeps while it attaches to one driver after another.
struct Memory {
    journal: Journal,
    random: fastrand::Rng,
    publications: u32,
    flowing: BTreeSet<u32>,
    /// A follower's next sequence, and what it has seen.
    place: Option<u64>,
    followed: Order,
}

impl Memory {
    fn note_flow(&mut self, label: Label) {
        if label.calm && self.flowing.insert(label.writer.client()) {
            eprintln!("{}", flow_note(label.writer.client()));
        }
    }
}

fn running() -> bool {
    !STOP.load(Relaxed)
}

impl Role {
    pub fn of_this_process() -> Option<Self> {
        Some(serde_json::from_str(&std::env::var(VARIABLE).ok()?).unwrap())
    }

    pub fn name(&self) -> String {
        let (stream, part) = (STREAMS[self.stream].name, self.part);
        format!("client {} ({part:?} of {stream} on {})", self.client, self.node)
    }

    pub fn start(&mut self) -> Process {
        self.life += 1;
        let mut command = Process::command(std::env::current_exe().unwrap());
        // The name matches no test. It labels the process in a failure's report.
        command.args(["--exact", "--nocapture", crate::TEST, &self.name()]);
        Process::spawn(command.env(VARIABLE, serde_json::to_string(self).unwrap()))
    }

    pub fn play(&self) {
        ctrlc::set_handler(|| STOP.store(true, Relaxed)).unwrap();
        spawn(|| {
            std::io::stdin().lines().for_each(|_| CALM.store(true, Relaxed));
            STOP.store(true, Relaxed);
        });
        let seed = self.seed ^ u64::from(self.client) << 48 ^ u64::from(self.life) << 32;
        let mut memory = Memory {
            journal: Journal::open(&self.journal),
            random: fastrand::Rng::with_seed(seed),
            publications: 0,
            flowing: BTreeSet::new(),
            place: None,
            followed: Order::default(),
        };
        while running() {
            let outcome = match self.part {
                Part::Publisher => self.publish(&mut memory),
                Part::Subscriber => self.subscribe(&mut memory),
                Part::Follower => self.follow(&mut memory),
            };
            if let Err(error) = outcome {
                assert!(self.expects(&error), "unexpected: {error} ({error:?})");
                sleep(Duration::from_millis(50));
            }
        }
    }

    /// Whether a dead or paused driver explains `error`.
    fn expects(&self, error: &Error) -> bool {
        match error {
            Error::NoDriver { .. } | Error::DriverGone | Error::DriverUnresponsive => true,
            Error::RemoteReplay { .. }
            | Error::Circuit(_)
            | Error::CircuitEnded(_)
            | Error::TimedOut(_)
            | Error::Refused { reason: Reason::Unreachable, .. } => self.follows_another_node(),
            _ => false,
        }
    }

    fn follows_another_node(&self) -> bool {
        self.part == Part::Follower && STREAMS[self.stream].recorder != Some(&self.node)
    }

    /// Publishes one session's worth of messages, in bursts with a flush now and then.
    fn publish(&self, memory: &mut Memory) -> Result<(), Error> {
        let client = Client::connect_to(&self.dir)?;
        let shared = STREAMS[self.stream].is_shared();
        let (id, options) = (StreamId(self.stream as i32), PublishOptions::new().shared(shared));
        let mut publication = client.publish_with(&self.channel, id, options)?;
        memory.publications += 1;
        let writer = Writer(self.client, self.life, memory.publications);
        let (mut number, mut flushed, mut calm) = (0, 0, false);
        let length = memory.random.u64(100..3000);
        while running() && number < length {
            sleep(self.pace);
            for _ in 0..memory.random.u32(1..8) {
                let label = Label { writer, number, calm: CALM.load(Relaxed) };
                match publication.send(&label.message(self.stream), PATIENCE) {
                    Ok(sequence) => assert!(shared || sequence.0 == number, "{sequence} {label:?}"),
                    Err(Error::TimedOut(_) | Error::Offer(OfferError::NoReceiver)) => break,
                    Err(error) => return Err(error),
                }
                (number, calm) = (number + 1, label.calm);
            }
            if number > flushed && memory.random.u32(..5) == 0 {
                match publication.flush(PATIENCE) {
                    Ok(_) => {
                        memory.journal.add(Entry::Confirmed(writer, flushed..number));
                        memory.note_flow(Label { writer, number, calm });
                    }
                    Err(Error::Undelivered) => {}
                    Err(Error::TimedOut(_)) => continue,
                    Err(error) => return Err(error),
                }
                flushed = number;
            }
        }
        memory.journal.add(Entry::Closed(writer, number));
        Ok(())
    }

    fn subscribe(&self, memory: &mut Memory) -> Result<(), Error> {
        let client = Client::connect_to(&self.dir)?;
        let mut subscription = client.subscribe(&self.channel, StreamId(self.stream as i32))?;
        let (mut order, shared) = (Order::default(), STREAMS[self.stream].is_shared());
        while running() {
            // A message is in the journal before the handler returns, so before it is confirmed.
            subscription.poll_timeout(16, PATIENCE, |event| match event {
                Event::Message(message) => {
                    let label = Label::of(&message, self.stream);
                    let sequence = message.sequence();
                    assert!(shared || sequence.0 == label.number, "{label:?} came as {sequence}");
                    order.message(message.session(), label, shared);
                    memory.journal.add(Entry::Got(label.writer, label.number));
                    memory.note_flow(label);
                }
                Event::Loss(loss) => {
                    order.loss(loss);
                    memory.journal.add(Entry::Loss);
                }
                Event::SessionEnded(end) if end.reason == EndReason::Closed => {
                    for (writer, count) in order.closed(end.session) {
                        memory.journal.add(Entry::SawClose(writer, count));
                    }
                }
                Event::SessionEnded(end) => {
                    assert_ne!(end.reason, EndReason::Corrupt);
                    order.broke_off(end.session);
                    memory.journal.add(Entry::BrokenSession);
                }
                _ => {}
            })?;
        }
        Ok(())
    }

    /// Follows the recording from a little before its end, or from where it was cut off.
    fn follow(&self, memory: &mut Memory) -> Result<(), Error> {
        let stream = &STREAMS[self.stream];
        let mut next = match memory.place {
            Some(place) => place,
            None => Replay::open(&self.archive, stream.name)?.end()?.0.saturating_sub(200),
        };
        let options = ReplayOptions::new().start_at(Sequence(next));
        let mut replay = match stream.recorder.filter(|_| self.follows_another_node()) {
            Some(node) => {
                Client::connect_to(&self.dir)?.replay_with(stream.name, options.node(node))?
            }
            None => Replay::open_with(&self.archive, stream.name, options)?,
        };
        while running() {
            match replay.recv(PATIENCE) {
                Ok(message) => {
                    let label = Label::of(&message, self.stream);
                    assert_eq!(message.sequence().0, next, "the place of {label:?}");
                    memory.followed.message(message.session(), label, stream.is_shared());
                    memory.note_flow(label);
                    next += 1;
                    memory.place = Some(next);
                }
                Err(Error::Loss(loss)) => memory.followed.loss(loss),
                Err(Error::TimedOut(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
