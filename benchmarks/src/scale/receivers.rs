//! One publisher and many subscribers, on drivers in this process, against a socket to each.

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use termline_benchmarks::Result;
use termline_benchmarks::rounds::in_turns;
use termline_client::Client;
use termline_driver::{Driver, DriverOptions, Topology};

use super::ends::{End, STALL};
use super::fan::{self, Figures, LARGE};
use super::sockets::{Sockets, prompt};
use super::{Arguments, BYTE_RATES, NANOSECONDS, Pair, start_table};

/// How a message reaches the subscribers.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Ipc,
    /// They share one other driver.
    Udp,
    /// Each has a driver, which is a dynamic destination.
    Destinations,
    /// Each has a driver, which is a neighbour in a mesh.
    Mesh,
}

pub(super) fn measure(
    arguments: &Arguments,
    ways: [Way; 2],
    counts: &[u8],
    out: &mut impl Write,
) -> Result<()> {
    for way in ways {
        let (title, what, peer) = match way {
            Way::Ipc => ("Over IPC", "Subscribers", "÷ Unix"),
            Way::Udp => ("Behind one remote driver", "Subscribers", "÷ TCP"),
            Way::Destinations => ("By multi-destination cast", "Hosts", "÷ TCP"),
            Way::Mesh => ("Through a mesh", "Hosts", "÷ TCP"),
        };
        let headings =
            [what, "Time to the last", peer, "32 B delivered", peer, "1,376 B delivered", peer];
        start_table(out, title, &headings)?;
        for count in counts.iter().copied().map(usize::from) {
            let time = arguments.duration;
            let rounds =
                in_turns(arguments.rounds, || way.termline(count, time), || way.peer(count, time))?;
            let cells = [
                Pair::of(&rounds, |it| it.reach_ns).cells(NANOSECONDS),
                Pair::of(&rounds, |it| it.deliveries).cells(&["/s", "k/s", "M/s"]),
                Pair::of(&rounds, |it| it.byte_rate).cells(BYTE_RATES),
            ];
            writeln!(out, "| {count} | {} |", cells.join(" | "))?;
        }
    }
    Ok(())
}

impl Way {
    fn termline(self, count: usize, duration: Duration) -> Result<Figures> {
        let dir = tempfile::Builder::new().prefix("termline-bench-").tempdir_in("/dev/shm")?;
        let remote = match self {
            Self::Ipc => 0,
            Self::Udp => 1,
            Self::Destinations | Self::Mesh => count,
        };
        let topology = (self == Self::Mesh).then(|| topology(1 + remote)).transpose()?;
        let start = |node: usize| {
            let options = DriverOptions::new().dir(dir.path().join(node.to_string()));
            let mesh =
                |options: DriverOptions, it: &Topology| options.mesh(node.to_string(), it.clone());
            Ok(Driver::start(topology.iter().fold(options, mesh))?)
        };
        let drivers = (0..=remote).map(start).collect::<Result<Vec<_>>>()?;
        let connect = |node: usize| Client::connect_to(drivers[node].dir());

        let dynamic = |at: &dyn std::fmt::Display| {
            format!("aeron:udp?control={at}|control-mode=dynamic|fc=min")
        };
        let (mut channel, mut publication) = match self {
            Self::Ipc => ("ipc".into(), None),
            Self::Udp => ("udp://127.0.0.1:0".into(), None),
            Self::Destinations => {
                let publication = connect(0)?.publish(dynamic(&"127.0.0.1:0"), 1)?;
                (dynamic(&publication.local_address().ok_or("no address")?), Some(publication))
            }
            Self::Mesh => {
                let nodes = Vec::from_iter((1..=count).map(|node| node.to_string()));
                (format!("relay://{}", nodes.join(",")), None)
            }
        };
        let mut receivers = Vec::new();
        for index in 1..=count {
            let subscription = connect(index.min(remote))?.subscribe(&channel, 1)?;
            if let Some(address) = subscription.local_address().filter(|_| self == Self::Udp) {
                channel = format!("udp://{address}");
            }
            receivers.push(End { subscription: Some(subscription), publication: None });
        }
        let publication = match publication.take() {
            Some(publication) => publication,
            None => connect(0)?.publish(&channel, 1)?,
        };
        let mut sender = End { publication: Some(publication), subscription: None };
        sender.publication.iter_mut().try_for_each(|it| it.wait_for_receivers(count, STALL))?;
        fan::measure(sender, receivers, duration)
    }

    fn peer(self, count: usize, duration: Duration) -> Result<Figures> {
        let pair = |_| -> io::Result<(OwnedFd, OwnedFd)> {
            if self == Self::Ipc {
                return UnixStream::pair().map(|(near, far)| (near.into(), far.into()));
            }
            let listener = TcpListener::bind("127.0.0.1:0")?;
            Ok((
                prompt(TcpStream::connect(listener.local_addr()?)?)?,
                prompt(listener.accept()?.0)?,
            ))
        };
        let (near, far): (Vec<_>, Vec<_>) = (0..count).map(pair).collect::<io::Result<_>>()?;
        let receivers = far.into_iter().map(|socket| Sockets::new([socket], LARGE));
        fan::measure(Sockets::new(near, LARGE)?, receivers.collect::<io::Result<_>>()?, duration)
    }
}

/// Nodes that are named by their numbers and all linked, on ports that were free a moment ago.
fn topology(count: usize) -> Result<Topology> {
    let sockets = (0..count).map(|_| UdpSocket::bind("127.0.0.1:0"));
    let mut text = String::from("routing = \"direct\"\n[nodes]\n");
    for (node, socket) in sockets.collect::<io::Result<Vec<_>>>()?.iter().enumerate() {
        text += &format!("{node} = {{ address = \"{}\" }}\n", socket.local_addr()?);
    }
    Ok(text.parse()?)
}
