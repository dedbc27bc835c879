//! Many topics on many nodes: how long they take to settle, and what they cost while idle.

use std::collections::BTreeSet;
use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use termline_benchmarks::Result;
use termline_benchmarks::rounds::{check_signals, comparison, in_turns};
use termline_client::{Publication, Subscription};

use super::nodes::Nodes;
use super::{Arguments, STALL, verdict, worst_line};

/// Each node is linked to the next in a ring, and to the one this far ahead.
const CHORD: usize = 6;
const TARGET_MS: f64 = 2000.0;
/// How far the idle cost may exceed that of a mesh without topics, and still count as nothing.
const IDLE_MARGIN: f64 = 1.2;

#[derive(Clone, Copy)]
enum Kind {
    Topics,
    Circuits,
}

type Ends = (Vec<Publication>, Vec<Subscription>);

pub fn settle(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { topics, nodes, rounds, .. } = *arguments;
    writeln!(
        out,
        "{topics} topics on {nodes} nodes, against plain circuits (target: settled in 2 s at worst)"
    )?;
    let time = |kind| Ok(connect(&start(nodes)?, kind, topics)?.0.as_secs_f64() * 1e3);
    let times = in_turns(rounds, || time(Kind::Topics), || time(Kind::Circuits))?;
    writeln!(out, "{}", comparison("settled", "ms", &times))?;
    Ok(writeln!(out, "{}", worst_line("ms", &times, TARGET_MS))?)
}

pub fn idle(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { topics, nodes, idle, pause, .. } = *arguments;
    writeln!(
        out,
        "{topics} idle topics on {nodes} nodes, against none (target: {IDLE_MARGIN} times, later)"
    )?;
    let costs = |topics| {
        let nodes = start(nodes)?;
        let _ends = connect(&nodes, Kind::Topics, topics)?;
        let early = idle_cost(&nodes, idle)?;
        sleep(pause)?;
        Result::Ok([early, idle_cost(&nodes, idle)?])
    };
    let (ours, bare) = (costs(topics)?, costs(0)?);
    for (at, when) in ["at first", "later"].into_iter().enumerate() {
        for (figure, (what, unit)) in [("CPU", "µs/s"), ("datagrams", "/s")].iter().enumerate() {
            let (ours, bare) = (ours[at][figure], bare[at][figure]);
            let title = format!("{when}: {what}");
            write!(out, "  {title:<24} {ours:>8.0} against {bare:>8.0} {unit}")?;
            match at {
                0 => writeln!(out)?,
                _ => writeln!(out, ": {}", verdict(ours <= bare * IDLE_MARGIN))?,
            }
        }
    }
    Ok(())
}

fn start(count: u32) -> Result<Nodes> {
    let count = count as usize;
    let links = (0..count).flat_map(|node| [1, CHORD].map(|step| (node, (node + step) % count)));
    let links = links.filter(|(a, b)| a != b).map(|(a, b)| [a.min(b), a.max(b)]);
    Nodes::start(count, BTreeSet::from_iter(links))
}

/// The nodes of a stream's publisher and subscriber. The streams are spread over all distances.
fn places(number: u32, nodes: usize) -> (usize, usize) {
    let (lap, from) = (number as usize / nodes, number as usize % nodes);
    (from, (from + 1 + lap % (nodes - 1)) % nodes)
}

/// Opens `count` streams, on all nodes at once. Returns the time until each has carried a message.
fn connect(nodes: &Nodes, kind: Kind, count: u32) -> Result<(Duration, Vec<Ends>)> {
    let began = Instant::now();
    let ends = thread::scope(|scope| {
        let play = |node| scope.spawn(move || play(nodes, node, kind, count));
        let threads = Vec::from_iter((0..nodes.clients.len()).map(play));
        let ends =
            threads.into_iter().map(|it| it.join().map_err(|_| "a node's thread panicked")?);
        ends.collect::<Result<Vec<_>>>()
    })?;
    Ok((began.elapsed(), ends))
}

/// One node's application: it subscribes, publishes, sends each stream's number, and receives.
fn play(nodes: &Nodes, node: usize, kind: Kind, count: u32) -> Result<Ends> {
    let (client, places) = (&nodes.clients[node], |number| places(number, nodes.clients.len()));
    let address = |number: u32| match kind {
        Kind::Topics => (format!("topic:sensors/{number}?term-length=64k"), 0),
        Kind::Circuits => (format!("relay://{}?term-length=64k", places(number).1), number as i32),
    };
    let outgoing = || (0..count).filter(|&number| places(number).0 == node);
    let incoming = || (0..count).filter(|&number| places(number).1 == node);
    let (mut publications, mut subscriptions) = (Vec::new(), Vec::new());
    for (channel, stream) in incoming().map(address) {
        subscriptions.push(client.subscribe(channel, stream)?);
    }
    for (channel, stream) in outgoing().map(address) {
        publications.push(client.publish(channel, stream)?);
    }
    for (number, publication) in outgoing().zip(&mut publications) {
        publication.send(&number.to_le_bytes(), STALL)?;
    }
    for (number, subscription) in incoming().zip(&mut subscriptions) {
        if *subscription.recv(STALL)? != number.to_le_bytes() {
            return Err(format!("subscriber {number} got another's message").into());
        }
    }
    Ok((publications, subscriptions))
}

/// The microseconds of CPU time that this process uses in a second, and the datagrams it sends.
fn idle_cost(nodes: &Nodes, duration: Duration) -> Result<[f64; 2]> {
    let cpu = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime));
    // Asking for the counters takes CPU time, so that is outside the clock's two readings.
    let (sent, began, used) = (nodes.datagrams()?, Instant::now(), cpu()?);
    sleep(duration)?;
    let (used, seconds) = (cpu()? - used, began.elapsed().as_secs_f64());
    Ok([used.as_secs_f64() * 1e6, (nodes.datagrams()? - sent) as f64].map(|it| it / seconds))
}

fn sleep(duration: Duration) -> Result<()> {
    let end = Instant::now() + duration;
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        thread::sleep(left.min(Duration::from_secs(1)));
        check_signals()?;
    }
    Ok(())
}
