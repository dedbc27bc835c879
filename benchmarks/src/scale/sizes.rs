//! Round trips and throughput by size, between separate processes.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};

use serde::{Deserialize, Serialize};
use termline_benchmarks::rounds::in_turns;
use termline_benchmarks::{Outcome, Part, Pattern, Result, Role, Subject, Trial, Workload};
use termline_client::Client;
use termline_client::service::units::show_size;
use termline_driver::{Driver, DriverOptions};

use super::ends::{End, STALL};
use super::sockets::{Sockets, prompt};
use super::{Arguments, BYTE_RATES, NANOSECONDS, Pair, start_table};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Contender {
    Ipc,
    Udp,
    Unix,
    Tcp,
}

/// For each size, the figures of IPC against a Unix socket and then of UDP against TCP.
pub(super) struct Curves {
    pub round_trip_ns: Vec<[Pair; 2]>,
    pub byte_rate: Vec<[Pair; 2]>,
}

pub(super) fn measure(arguments: &Arguments, out: &mut impl Write) -> Result<Curves> {
    let headings = [
        "Size",
        "IPC round trip",
        "÷ Unix",
        "UDP round trip",
        "÷ TCP",
        "IPC throughput",
        "÷ Unix",
        "UDP throughput",
        "÷ TCP",
    ];
    start_table(out, "By size", &headings)?;
    let mut curves = Curves { round_trip_ns: Vec::new(), byte_rate: Vec::new() };
    for &size in &arguments.size {
        let pairs = |pattern, figure: fn(&Outcome) -> f64| -> Result<_> {
            let (warm_up, duration) = (arguments.duration / 4, arguments.duration);
            let mut trial = Trial::new(Workload { pattern, sizes: vec![size], warm_up, duration })?;
            trial.cpus.clear();
            let pair = |ours: Contender, peer: Contender| {
                let rounds = in_turns(arguments.rounds, || trial.run(&ours), || trial.run(&peer));
                rounds.map(|rounds| Pair::of(&rounds, figure))
            };
            Ok([pair(Contender::Ipc, Contender::Unix)?, pair(Contender::Udp, Contender::Tcp)?])
        };
        let trips =
            pairs(Pattern::RoundTrip, |it| it.latency.map_or(f64::NAN, |it| it.p50_ns as f64))?;
        let rates = pairs(Pattern::Blocking, Outcome::byte_rate)?;
        let cells = [trips.map(|it| it.cells(NANOSECONDS)), rates.map(|it| it.cells(BYTE_RATES))];
        writeln!(
            out,
            "| {} | {} |",
            show_size(size as u64).replace(".0", ""),
            cells.concat().join(" | ")
        )?;
        curves.round_trip_ns.push(trips);
        curves.byte_rate.push(rates);
    }
    Ok(curves)
}

impl Subject for Contender {
    fn services(&self) -> usize {
        match self {
            Self::Ipc => 1,
            Self::Udp => 2,
            Self::Unix | Self::Tcp => 0,
        }
    }

    fn play(&self, role: &Role) -> Result<()> {
        let dir = |index: usize| role.dir().join(format!("driver-{index}"));
        let sockets = |socket| Sockets::new([socket], role.workload().max_size());
        match (self, role.part()) {
            (_, Part::Service(index)) => {
                let _driver = Driver::start(DriverOptions::new().dir(dir(index)))?;
                role.serve()
            }
            (Self::Unix, _) => role.run(&mut sockets(unix(role)?)?),
            (Self::Tcp, _) => role.run(&mut sockets(tcp(role)?)?),
            (_, part) => {
                let client =
                    Client::connect_to(dir(usize::from((*self, part) == (Self::Udp, Part::Sink))))?;
                role.run(&mut self.connect(&client, role)?)
            }
        }
    }
}

impl Contender {
    fn connect(self, client: &Client, role: &Role) -> Result<End> {
        let ((outgoing, incoming), mut end) = (role.streams(), End::default());
        let (ours, theirs) = if role.part() == Part::Source { (1, 2) } else { (2, 1) };
        let mut channel =
            if self == Self::Udp { format!("udp://{}:0", role.host()) } else { "ipc".into() };
        if incoming > 0 {
            let subscription = end.subscription.insert(client.subscribe(&channel, theirs)?);
            channel = subscription.local_address().map_or(channel, |at| format!("udp://{at}"));
        }
        let channel = role.exchange(&channel)?;
        if outgoing > 0 {
            end.publication.insert(client.publish(channel, ours)?).wait_for_receivers(1, STALL)?;
        }
        Ok(end)
    }
}

fn tcp(role: &Role) -> Result<OwnedFd> {
    let listener = TcpListener::bind((role.host(), 0))?;
    let theirs = role.exchange(&listener.local_addr()?.to_string())?;
    let is_source = role.part() == Part::Source;
    Ok(prompt(if is_source { TcpStream::connect(theirs)? } else { listener.accept()?.0 })?)
}

fn unix(role: &Role) -> Result<OwnedFd> {
    let path = role.dir().join("socket");
    let listener = (role.part() == Part::Sink).then(|| UnixListener::bind(&path)).transpose()?;
    role.exchange("")?;
    Ok(listener.map_or_else(|| UnixStream::connect(&path), |it| Ok(it.accept()?.0))?.into())
}
