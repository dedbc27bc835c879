//! A topic's rate against a plain stream's, between the harness's processes.

use std::fmt::Write as _;
use std::io::Write;

use serde::{Deserialize, Serialize};
use termline_benchmarks::rounds::{comparison, in_turns, median};
use termline_benchmarks::termline::Streams;
use termline_benchmarks::{
    Outcome, Pacing, Part, Pattern, Result, Role, Subject, Transport, Trial, Workload, mesh,
};
use termline_client::{Client, Event, OfferError, Publication, Subscription};
use termline_driver::{Driver, DriverOptions};

use super::{Arguments, verdict};
use crate::Contender;

/// Where the two sides are.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Place {
    /// On one driver without a topology.
    Lone,
    /// On one node of two.
    Node,
    /// On linked nodes, each stepping its own driver.
    SteppedLink,
    /// On linked nodes whose drivers have processes of their own. Both sides block.
    Link,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Naming {
    Plain,
    One,
    Many(u32),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Stream {
    place: Place,
    naming: Naming,
    topology: String,
}

pub fn one_name(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    writeln!(out, "A topic, against a plain stream (target: at least 0.9)")?;
    let places = [
        ("IPC", Place::Lone, &[32, 1024][..]),
        // A node cuts a topic's longer messages to the MTU, but not those of a plain IPC stream.
        ("IPC on a node", Place::Node, &[32, 1024, 16_384]),
        ("link, stepped", Place::SteppedLink, &[32, 1024]),
        ("link, blocking", Place::Link, &[32, 1024]),
    ];
    for (title, place, sizes) in places {
        for &size in sizes {
            let rounds = turns(arguments, place, Naming::One, size)?;
            writeln!(out, "{}", rate_line(&format!("{title}, {size} B"), &rounds, 0.9))?;
        }
    }
    Ok(())
}

pub fn many_names(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let names = arguments.names;
    writeln!(out, "{names} names in one log, against a plain stream (target: at least 0.5)")?;
    for size in [32, 256, 1024] {
        let rounds = turns(arguments, Place::Lone, Naming::Many(names), size)?;
        writeln!(out, "{}", rate_line(&format!("IPC, {size} B"), &rounds, 0.5))?;
        let kib = |it: &Outcome| (it.footprint.memory + it.footprint.sides_memory) as f64 / 1024.0;
        let memory = Vec::from_iter(rounds.iter().map(|(ours, plain)| (kib(ours), kib(plain))));
        writeln!(out, "{}", comparison("  memory", "KiB", &memory))?;
    }
    Ok(())
}

fn rate_line(title: &str, rounds: &[(Outcome, Outcome)], target: f64) -> String {
    let rate = |outcome: &Outcome| outcome.message_rate() / 1e3;
    let rates = Vec::from_iter(rounds.iter().map(|(ours, plain)| (rate(ours), rate(plain))));
    let ratio = median(rates.iter().map(|(ours, plain)| ours / plain));
    format!("{}: {}", comparison(title, "k/s", &rates), verdict(ratio >= target))
}

fn turns(
    &Arguments { rounds, duration, .. }: &Arguments,
    place: Place,
    naming: Naming,
    size: usize,
) -> Result<Vec<(Outcome, Outcome)>> {
    let flood = |pacing| Pattern::Throughput { streams: 1, pacing };
    let pattern = match place {
        Place::Lone | Place::Node => flood(Pacing::default()),
        // A reader that paused would stop its driver too.
        Place::SteppedLink => flood(Pacing { back_off_below: 0, ..Pacing::default() }),
        Place::Link => Pattern::Blocking,
    };
    let trial =
        Trial::new(Workload { pattern, sizes: vec![size], warm_up: duration / 4, duration })?;
    let run = |naming| {
        let topology = mesh::topology(2, mesh::row(2))?;
        trial.run(&Contender::Stream(Stream { place, naming, topology }))
    };
    in_turns(rounds, || run(naming), || run(Naming::Plain))
}

impl Stream {
    fn is_remote(&self) -> bool {
        matches!(self.place, Place::SteppedLink | Place::Link)
    }

    /// Opens this side's end of the stream.
    fn open(&self, client: &Client, part: Part) -> Result<(Vec<Publication>, Vec<Subscription>)> {
        let (channel, stream) = match self.naming {
            Naming::Plain if self.is_remote() => ("relay://1", 1),
            Naming::Plain => ("ipc", 1),
            Naming::One => ("topic:prices/nyse/00000", 0),
            Naming::Many(_) => ("topic:prices/**", 0),
        };
        Ok(match part {
            Part::Source => (vec![client.publish(channel, stream)?], Vec::new()),
            _ => (Vec::new(), vec![client.subscribe(channel, stream)?]),
        })
    }
}

impl Subject for Stream {
    fn services(&self) -> usize {
        match self.place {
            Place::SteppedLink => 0,
            Place::Lone => 1,
            Place::Node | Place::Link => 2,
        }
    }

    fn play(&self, role: &Role) -> Result<()> {
        let node = match role.part() {
            Part::Service(index) => index,
            side => usize::from(side == Part::Sink && self.is_remote()),
        };
        let dir = role.dir().join(node.to_string());
        let mut options = DriverOptions::new().dir(&dir);
        if self.place != Place::Lone {
            options = options.mesh(node.to_string(), self.topology.parse()?);
        }
        if let Part::Service(_) = role.part() {
            let _driver = Driver::start(options)?;
            return role.serve();
        }
        let stepped = (self.place == Place::SteppedLink).then(|| Driver::stepped(options));
        let (_driver, stepper) = stepped.transpose()?.unzip();
        let client = Client::connect_to(dir)?;
        // The subscription comes first, so that a plain circuit's first bind finds it.
        let early = (role.part() == Part::Sink).then(|| self.open(&client, Part::Sink));
        role.exchange("")?;
        let (publications, subscriptions) =
            early.unwrap_or_else(|| self.open(&client, Part::Source))?;
        let mut streams = Streams::connected(publications, subscriptions, stepper)?;
        match self.naming {
            Naming::Many(count) => role.run(&mut Named { streams, names: Names::new(count)? }),
            _ => role.run(&mut streams),
        }
    }
}

/// Names of one length, which take turns.
struct Names {
    text: String,
    at: usize,
}

impl Names {
    const LENGTH: usize = "prices/nyse/00000".len();

    fn new(count: u32) -> Result<Self> {
        let mut text = String::new();
        (0..count).try_for_each(|number| write!(text, "prices/nyse/{number:05}"))?;
        Ok(Self { text, at: 0 })
    }

    #[inline(always)]
    fn current(&self) -> &str {
        &self.text[self.at..self.at + Self::LENGTH]
    }

    #[inline(always)]
    fn advance(&mut self) {
        self.at += Self::LENGTH;
        if self.at == self.text.len() {
            self.at = 0;
        }
    }
}

/// Gives each message the next name, and checks that it arrives with it.
struct Named {
    streams: Streams,
    names: Names,
}

impl Transport for Named {
    #[inline(always)]
    fn try_send(&mut self, stream: usize, message: &[u8]) -> Result<bool> {
        let name = std::hint::black_box(self.names.current());
        match self.streams.publications[stream].to(name)?.offer(message) {
            Ok(_) => self.names.advance(),
            Err(OfferError::BackPressure) => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }

    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        let (names, mut are_right) = (&mut self.names, true);
        // The harness finds any loss by the messages' numbers.
        self.streams.subscriptions[0].poll(limit, |event| {
            if let Event::Message(message) = event {
                are_right &= message.topic() == Some(names.current());
                names.advance();
                handler(0, message.payload());
            }
        })?;
        if are_right { Ok(()) } else { Err("a message came with the wrong name".into()) }
    }

    fn needs_work(&self) -> bool {
        false
    }
}
