//! The service that answers other nodes' calls, and sends a recording to each of its mirrors.

use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use termline_client::control::to_bytes;
use termline_client::service::SET_UP_TIMEOUT;
use termline_client::{Circuit, Client, Error, Incoming, Listener, Publication, Subscription};
use termline_log::archive::{ArchiveError, MirrorFeed, Piece, RecordingName, Retention};

use super::lineage::{MAX_PEERS, Relation, sequence_at, to_tip};
use super::places;
use super::table::{Link, Mirrors};
use super::wire::{
    self, ANSWER_TIMEOUT, Ack, CHECK_INTERVAL, Hello, PORT, Record, Status, Verdict,
};

/// The circuit holds what is sent while the mirror syncs.
const TERM_LENGTH: usize = 1 << 20;
/// How often the status is checked for changes while the recording grows or has consumers.
const STATUS_INTERVAL: Duration = Duration::from_millis(200);

/// Opens the service's port, and lets the driver's own mirrors use `client`.
pub(crate) fn listen(mirrors: &Mirrors, client: &Client, node: &str) -> Result<Listener, Error> {
    mirrors.node.get_or_init(|| (client.clone(), node.into()));
    Listener::bind_with(client, PORT, wire::options(64 << 10))
}

/// Answers one call, and serves the caller until it leaves if it is a mirror.
pub(crate) fn serve(mirrors: &Mirrors, request: Incoming) -> Result<(), Error> {
    let mut circuit = match request.greeting() {
        [1] => request.accept_with(wire::options(TERM_LENGTH), SET_UP_TIMEOUT)?,
        _ => request.accept(SET_UP_TIMEOUT)?,
    };
    let hello = borsh::from_slice::<Hello>(&circuit.recv(ANSWER_TIMEOUT)?).ok();
    let hello = hello.filter(|it| it.claim.history.is_sound());
    let Some((name, hello)) = hello.and_then(|it| Some((it.name.parse().ok()?, it))) else {
        let problem = "the request makes no sense; use the same release on both nodes";
        return answer(&mut circuit, &Verdict::Refused(problem.into()));
    };
    let source = Source { mirrors, name, node: circuit.peer().into(), id: crate::random() };
    let (verdict, feed) = source.judge(&hello).unwrap_or_else(|error| match error {
        ArchiveError::NotFound { .. } => (Verdict::NotFound, None),
        error => (Verdict::Refused(error.to_string()), None),
    });
    let Some(feed) = feed else { return answer(&mut circuit, &verdict) };
    source.connect();
    source.notify();
    answer(&mut circuit, &verdict).inspect_err(|_| source.disconnect(None))?;
    circuit.act_for(&format!("mirror of {}", source.name), "a mirror");
    let (publication, acks) = circuit.split();
    thread::scope(|scope| {
        let builder = thread::Builder::new().name("termline-mirror".into());
        match builder.spawn_scoped(scope, || source.take_acks(acks)) {
            Ok(acks) => source.send(feed, &mut Sender { publication, acks, head: Vec::new() }),
            Err(error) => source.disconnect(Some(format!("cannot start a thread: {error}"))),
        }
    });
    Ok(())
}

fn answer(circuit: &mut Circuit, verdict: &Verdict) -> Result<(), Error> {
    circuit.send(&to_bytes(verdict), ANSWER_TIMEOUT).map(drop)
}

/// One call about a recording of this node.
struct Source<'a> {
    mirrors: &'a Mirrors,
    name: RecordingName,
    /// The caller.
    node: String,
    /// Identifies the circuit in the table.
    id: u64,
}

impl Source<'_> {
    fn judge(&self, hello: &Hello) -> Result<(Verdict, Option<MirrorFeed>), ArchiveError> {
        let Self { mirrors, name, node, .. } = self;
        let (archive, theirs) = (mirrors.archive(), &hello.claim);
        archive.end(name)?;
        let (lineage, ours) = (mirrors.load(name)?, mirrors.claim(name)?);
        let compared = |is_refusal: bool| {
            let mut ours = ours.clone();
            if let Some(tip) = theirs.tip.filter(|_| is_refusal) {
                ours.shared = archive.shared_with(name, to_tip(tip))?.0;
            }
            // A caller's recording that was never mirrored merely has the same name.
            if !is_refusal || theirs.history.origin != 0 {
                mirrors.learn(name, node, [&ours, theirs], is_refusal)?;
            }
            Ok((Verdict::Compared(ours), None))
        };
        let is_own_source = lineage.source.as_ref().is_some_and(|source| source.node == *node);
        let (relation, fork) = ours.history.relate(&theirs.history);
        if !hello.follows && is_own_source && relation == Relation::Behind {
            return Ok((Verdict::NotFound, None));
        } else if !hello.follows || relation == Relation::Behind {
            return compared(hello.follows);
        } else if let Some(fence) = lineage.fence(name) {
            return Err(ArchiveError::mirroring(name, fence));
        } else if let Some(source) = lineage.source {
            let problem = format!("is itself a mirror; mirror node {} instead", source.node);
            return Err(ArchiveError::mirroring(name, problem));
        }
        let from = if relation == Relation::Same { theirs.tip } else { theirs.tip.min(fork) };
        let keeps_all = sequence_at(from) == sequence_at(theirs.tip);
        let Some(feed) = archive.feed(name, from.map(to_tip))?.filter(|_| keeps_all) else {
            return compared(true);
        };
        let history = mirrors.update(name, |lineage| {
            if lineage.history.origin == 0 {
                lineage.history.origin = crate::random().max(1);
            }
            lineage.add_peer(node);
            lineage.set_split(node, None);
            lineage.history.clone()
        })?;
        let status = self.status(&feed)?;
        Ok((Verdict::Accepted { history, from, status }, Some(feed)))
    }

    fn status(&self, feed: &MirrorFeed) -> Result<Status, ArchiveError> {
        let (archive, name) = (self.mirrors.archive(), &self.name);
        let (first_term, settings) = (feed.first_term()?, archive.settings(name)?);
        // Without a limit, a term that is missing here is a loss that the mirror must not copy.
        let expires = settings.as_ref().is_some_and(|it| it.retention != Retention::default());
        let lineage = self.mirrors.with(name, |entry| entry.lineage.clone()).unwrap_or_default();
        let role = lineage.source.as_ref().map(|_| "has become a mirror".into());
        if let Some(problem) = lineage.fence(name).or(role) {
            return Err(ArchiveError::mirroring(name, problem));
        }
        Ok(Status {
            places: places::list(archive, name)?,
            end: archive.end(name)?.0,
            first_term: first_term.filter(|_| expires).unwrap_or(0),
            settings: settings.map(|settings| settings.to_bytes()).unwrap_or_default(),
            peers: lineage.peers,
        })
    }

    /// Changes this circuit's link. Returns `false` if the link has been ended or replaced.
    fn change_link(&self, change: impl FnOnce(&mut Link)) -> bool {
        self.mirrors.with(&self.name, |entry| {
            let link = entry.mirrors.get_mut(&self.node).filter(|it| it.circuit == Some(self.id));
            link.map(change).is_some()
        })
    }

    fn connect(&self) {
        self.mirrors.with(&self.name, |entry| {
            let link = Link { circuit: Some(self.id), durable: 0, error: None };
            if entry.mirrors.len() >= MAX_PEERS {
                entry.mirrors.retain(|_, link| link.circuit.is_some());
            }
            entry.mirrors.insert(self.node.clone(), link);
            entry.unasked.remove(&self.node);
        });
    }

    fn notify(&self) {
        self.mirrors.with(&self.name, |entry| entry.notify());
    }

    fn disconnect(&self, error: Option<String>) {
        self.change_link(|link| (link.circuit, link.error) = (None, error));
        self.notify();
    }

    /// Passes the mirror's acknowledgements to the recorder, until either end leaves.
    fn take_acks(&self, mut acks: Subscription) {
        let error = loop {
            match acks.recv(CHECK_INTERVAL).map(|message| borsh::from_slice(&message)) {
                Ok(Ok(Ack::Durable(end))) if self.change_link(|it| it.durable = end) => {
                    self.notify()
                }
                Err(Error::TimedOut(_)) if self.change_link(|_| {}) => {}
                Ok(Ok(Ack::Fault(fault))) => break Some(fault.replace(char::is_control, " ")),
                Ok(Err(error)) => break Some(format!("its message makes no sense: {error}")),
                _ => break None,
            }
        };
        self.disconnect(error);
    }

    /// Sends the recording until the mirror leaves. If the recording fails, tells the mirror why.
    fn send(&self, mut feed: MirrorFeed, sender: &mut Sender<'_>) {
        let (mut status, mut checked) = (Status::default(), Instant::now());
        let error = loop {
            if checked.elapsed() >= STATUS_INTERVAL {
                let latest = match self.status(&feed) {
                    Ok(latest) => latest,
                    Err(error) => break error,
                };
                if latest != status && !sender.send(&Record::Status(latest.clone()), &[]) {
                    return self.disconnect(None);
                }
                (status, checked) = (latest, Instant::now());
            }
            let goes_on = match feed.read() {
                Ok(Some(Piece::Header(bytes))) => sender.send(&Record::Header, bytes),
                Ok(Some(Piece::Frames(bytes))) => sender.send(&Record::Frames, bytes),
                Ok(Some(Piece::Trailer(bytes))) => sender.send(&Record::Trailer, bytes),
                Ok(Some(Piece::End)) => sender.send(&Record::End, &[]),
                Ok(None) => {
                    let is_quiet = status.places.is_empty();
                    if let Err(error) =
                        feed.wait(if is_quiet { CHECK_INTERVAL } else { STATUS_INTERVAL })
                    {
                        break error;
                    }
                    !sender.acks.is_finished()
                }
                Err(error) => break error,
            };
            if !goes_on {
                return self.disconnect(None);
            }
        };
        // The mirror acknowledges what it has, and then leaves.
        sender.send(&Record::Fault(error.to_string()), &[]);
        let began = Instant::now();
        while !sender.acks.is_finished() && began.elapsed() < CHECK_INTERVAL {
            thread::sleep(Duration::from_millis(10));
        }
        self.disconnect(Some(error.to_string()));
    }
}

struct Sender<'a> {
    publication: Publication,
    /// The thread that reads the other direction, and ends with the circuit.
    acks: ScopedJoinHandle<'a, ()>,
    head: Vec<u8>,
}

impl Sender<'_> {
    /// Returns `false` if the circuit has ended.
    fn send(&mut self, record: &Record, bytes: &[u8]) -> bool {
        self.head.clear();
        borsh::to_writer(&mut self.head, record).expect("a vector takes every write");
        loop {
            match self.publication.send_vectored(&[&self.head, bytes], CHECK_INTERVAL) {
                Err(Error::TimedOut(_)) if !self.acks.is_finished() => {}
                outcome => return outcome.is_ok(),
            }
        }
    }
}
