//! `termline perf serve`: takes hellos, and gives each caller a thread.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use termline_client::{
    Client, DatagramSocket, Error, Event, Interrupter, Publication, Reason, SessionId, Subscription,
};

use super::responder::{Request, Turns};
use super::route::Route;
use super::wire::Hello;
use super::{PerfError, Place, link};
use crate::cli::console::note;
use crate::cli::{Failure, signals};

/// The run that has its turn, and those that wait. Each has a log.
const MAX_CALLERS: usize = 4;

/// Answer `termline perf run`, one run after another, until a signal comes
///
/// It writes a line containing "ready" to standard error once it serves, and then a line for each
/// run. Whoever can reach the channel can run.
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: Place,

    /// Over UDP, the second port that callers send to, for a firewall's sake [default: any]
    #[arg(long, value_name = "PORT")]
    data_port: Option<u16>,
}

pub fn run(dir: &Path, args: &Args) -> Result<(), Failure> {
    let Place { channel, stream } = &args.place;
    let route = Route::to_serve(channel)?;
    match (route.address(), args.data_port) {
        (None, Some(_)) => Err(format!("--data-port needs a UDP channel, not {channel}")),
        (Some(at), Some(port @ 1..)) if at.port == port => {
            Err(format!("--data-port must differ from the channel's port, {port}"))
        }
        _ => Ok(()),
    }
    .map_err(Failure::Usage)?;
    let client = Client::connect_to(dir)?;
    signals::catch()?;
    signals::interrupt(&client);
    let _claim = claim(&client, &route, &args.place)?;
    let hellos = route.hellos(args.data_port.unwrap_or(0));
    let mut hellos = PerfError::naming(channel, hellos, |it| client.subscribe(it, *stream))?;
    let data_port = hellos.local_address().map_or(0, |address| address.port());
    let publish = |beacon| PerfError::naming(channel, beacon, |it| client.publish(it, *stream));
    let beacon = route.beacon(Some(data_port)).map(publish).transpose()?;
    let at = beacon.as_ref().and_then(Publication::local_address);
    let at = at.map(|at| format!(", listening at {at} and at port {data_port}"));
    note(format_args!("ready: serving {channel}{}", at.unwrap_or_default()));

    let (sources, turns) = (HashMap::new(), Arc::default());
    let mut server = Server { dir, route, data_port, sources, turns, callers: Vec::new() };
    let Err(error) = server.listen(&mut hellos);
    if matches!(error, Error::Interrupted) { Ok(()) } else { Err(error.into()) }
}

/// Takes a name on the driver, because two servers of one stream would both answer each hello.
fn claim(client: &Client, route: &Route, place: &Place) -> Result<DatagramSocket, PerfError> {
    let mut hasher = DefaultHasher::new();
    (route.address().map(ToString::to_string), route.is_relayed(), place.stream).hash(&mut hasher);
    match DatagramSocket::bind(client, format!("perf-{:x}", hasher.finish())) {
        Err(Error::Refused { reason: Reason::Conflict, .. }) => {
            Err(PerfError::Taken(place.channel.to_string()))
        }
        other => Ok(other?),
    }
}

struct Server<'a> {
    dir: &'a Path,
    route: Route,
    data_port: u16,
    /// Where each session of hellos comes from. One that has sent anything else is forgotten.
    sources: HashMap<SessionId, String>,
    turns: Arc<Turns>,
    callers: Vec<Caller>,
}

struct Caller {
    stream: i32,
    interrupter: Interrupter,
    thread: JoinHandle<()>,
}

impl Server<'_> {
    fn listen(&mut self, hellos: &mut Subscription) -> Result<std::convert::Infallible, Error> {
        // A flood of messages would keep the subscription from waiting, and so from the interrupt.
        while !signals::interrupted() {
            match hellos.next_event(Duration::MAX) {
                Ok(Event::SessionStarted(start)) => {
                    self.sources.insert(start.session, start.source.into());
                }
                Ok(Event::SessionEnded(end)) => drop(self.sources.remove(&end.session)),
                Ok(Event::Message(message)) => self.on_message(message.session(), &message),
                // A caller repeats a hello that was lost.
                Ok(_) => {}
                Err(error @ (Error::Interrupted | Error::DriverGone)) => return Err(error),
                Err(error) => note(format_args!("warning: cannot hear a caller: {error}")),
            }
        }
        Err(Error::Interrupted)
    }

    fn on_message(&mut self, session: SessionId, message: &[u8]) {
        let Some(source) = self.sources.get(&session).cloned() else { return };
        let Some(hello) = Hello::decode(message) else {
            self.sources.remove(&session);
            return note(format_args!(
                "warning: ignoring {source}, which is not `termline perf run` of this release"
            ));
        };
        self.callers.retain(|caller| !caller.thread.is_finished());
        // A caller that finds no place repeats its hello.
        let is_known = self.callers.iter().any(|caller| caller.stream == hello.run.requests());
        if !is_known && self.callers.len() < MAX_CALLERS {
            match self.admit(hello, source.clone()) {
                Ok(caller) => self.callers.push(caller),
                Err(error) => note(format_args!("warning: cannot serve {source}: {error}")),
            }
            // Any further hello of this session is a repetition.
            self.sources.remove(&session);
        }
    }

    fn admit(&self, hello: Hello, source: String) -> Result<Caller, Failure> {
        // The run has a connection of its own, which spins as its caller asks.
        let client = link::connect(self.dir, hello.spin())?;
        let (interrupter, turns) = (client.interrupter(), Arc::clone(&self.turns));
        let requests = self.route.requests(self.data_port);
        let replies = self.route.replies(source.trim_start_matches("relay://"));
        let request = Request { client, hello, requests, replies };
        let serve = move || match request.serve(&turns) {
            Ok(()) => note(format_args!("served a run from {source}")),
            Err(error) if error.is_interrupt() => {}
            Err(error) => note(format_args!("warning: a run from {source} failed: {error}")),
        };
        let thread = thread::Builder::new().spawn(serve).map_err(Failure::io("start a thread"))?;
        Ok(Caller { stream: hello.run.requests(), interrupter, thread })
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        self.callers.iter().for_each(|caller| caller.interrupter.interrupt());
        // A thread has already printed any panic.
        self.callers.drain(..).for_each(|caller| drop(caller.thread.join()));
    }
}
