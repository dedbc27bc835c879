//! One round: a fresh group, its broadcasts, and then a member that comes and goes.

use std::io::Read;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use termline_benchmarks::Result;
use termline_benchmarks::rounds::median;
use termline_client::Client;
use termline_client::group::{Group, Order, To};

use super::Arguments;
use super::audience::{Audience, STALL};
use super::nodes::{self, Memory, Nodes};

/// How many joins, leaves and crashes a round times.
const CHANGES: usize = 3;
/// Ends a flood early. In total order, a large group can queue a minute's work in an instant.
const MAX_DELIVERIES: usize = 2_000_000;

/// Times are in seconds, and rates in deliveries a second.
#[derive(Clone)]
pub struct Figures {
    pub latency: f64,
    pub one_sender: f64,
    pub all_senders: f64,
    pub join: f64,
    pub leave: f64,
    pub crash: f64,
    pub memory: Memory,
}

struct Round<'a> {
    arguments: &'a Arguments,
    order: Order,
    members: Vec<Speaker>,
    audience: Audience,
    nodes: Nodes,
}

/// The sending side of a member.
struct Speaker {
    group: Arc<Group>,
    message: Vec<u8>,
    sent: u64,
}

impl Speaker {
    fn broadcast(&mut self) -> Result<()> {
        self.message[..8].copy_from_slice(&self.sent.to_le_bytes());
        self.sent += 1;
        Ok(self.group.send(To::All, &self.message, STALL)?)
    }

    /// Sends until `end`, or until it has sent `most` messages. Returns how many it has sent.
    fn flood(&mut self, end: Instant, most: usize) -> Result<usize> {
        let mut count = 0;
        while count == 0 || (count < most && Instant::now() < end) {
            self.broadcast()?;
            count += 1;
        }
        Ok(count)
    }
}

/// A child process that is killed when this is dropped.
struct Victim(Child);

impl Drop for Victim {
    fn drop(&mut self) {
        // These fail only if the process has already gone.
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub fn measure(arguments: &Arguments, order: Order, size: usize) -> Result<Figures> {
    let (nodes, audience) = (Nodes::start(arguments.nodes)?, Audience::new());
    let mut round = Round { arguments, order, members: Vec::new(), audience, nodes };
    (0..size).try_for_each(|_| round.join().map(drop))?;
    round.greet(size)?;
    let memory = round.nodes.fullest()?;
    let (latency, one_sender, all_senders) = (round.latency()?, round.rate(1)?, round.rate(size)?);
    let (mut leaves, mut crashes, mut joins) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..CHANGES {
        leaves.push(round.leave()?);
        crashes.push(round.crash()?);
        joins.push(round.join()?);
        round.greet(size)?;
    }
    let [join, leave, crash] = [joins, leaves, crashes].map(median);
    Ok(Figures { latency, one_sender, all_senders, join, leave, crash, memory })
}

impl Round<'_> {
    /// Has every member broadcast once to the group of `size`, so that all streams are open.
    fn greet(&mut self, size: usize) -> Result<()> {
        self.members.iter_mut().try_for_each(Speaker::broadcast)?;
        self.audience.wait(self.members.len() * size, Instant::now()).map(drop)
    }

    /// The median time until the last member has a broadcast. The members take turns to send.
    fn latency(&mut self) -> Result<f64> {
        let (size, mut times) = (self.members.len(), Vec::new());
        let end = Instant::now() + self.arguments.duration;
        while times.is_empty() || Instant::now() < end {
            let began = Instant::now();
            self.members[times.len() % size].broadcast()?;
            times.push(self.audience.wait(size, began)?);
        }
        Ok(median(times))
    }

    fn rate(&mut self, senders: usize) -> Result<f64> {
        let began = Instant::now();
        let end = began + self.arguments.duration;
        let most = MAX_DELIVERIES / (senders * self.members.len());
        let sent = std::thread::scope(|scope| {
            let speakers = self.members[..senders].iter_mut();
            let threads =
                Vec::from_iter(speakers.map(|it| scope.spawn(move || it.flood(end, most))));
            let counts =
                threads.into_iter().map(|it| it.join().map_err(|_| "a sender panicked")?);
            counts.sum::<Result<usize>>()
        })?;
        let deliveries = sent * self.members.len();
        Ok(deliveries as f64 / self.audience.wait(deliveries, began)?)
    }

    fn join(&mut self) -> Result<f64> {
        let client = Client::connect_to(self.nodes.dir(self.members.len()))?;
        let began = Instant::now();
        let group = Arc::new(nodes::join(&client, self.order, self.arguments.nodes)?);
        let time = self.audience.wait(self.members.len(), began)?;
        self.audience.add(Arc::clone(&group))?;
        self.members.push(Speaker { group, message: vec![0; self.arguments.size.into()], sent: 0 });
        Ok(time)
    }

    fn leave(&mut self) -> Result<f64> {
        let (leaver, began) = (self.members.pop().ok_or("nobody is left")?, Instant::now());
        leaver.group.leave(STALL)?;
        self.audience.wait(self.members.len(), began)
    }

    fn crash(&mut self) -> Result<f64> {
        let (order, nodes) = (self.order.to_string(), self.arguments.nodes.to_string());
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["groups", "--order", &order, "--nodes", &nodes, "--victim"]);
        command.arg(self.nodes.dir(self.members.len())).stdin(Stdio::piped());
        let mut victim = Victim(command.spawn()?);
        // Each member gets the victim's `Joined` and its broadcast.
        let survivors = self.members.len();
        self.audience.wait(2 * survivors, Instant::now())?;
        self.greet(survivors)?;
        let began = Instant::now();
        victim.0.kill()?;
        self.audience.wait(survivors, began)
    }
}

impl Drop for Round<'_> {
    fn drop(&mut self) {
        // Leaving ends a member's receiving thread. If it fails, the driver's end does that.
        self.members.iter().for_each(|member| _ = member.group.leave(Duration::ZERO));
    }
}

/// Joins, broadcasts, and waits to be killed. It ends by itself if the benchmark has gone.
pub fn play_victim(dir: &Path, order: Order, nodes: u32) -> Result<()> {
    let group = nodes::join(&Client::connect_to(dir)?, order, nodes)?;
    group.send(To::All, &[0; 8], STALL)?;
    Ok(std::io::stdin().read(&mut [0]).map(drop)?)
}
