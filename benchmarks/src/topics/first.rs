//! How long a new subscriber three hops away waits for its first message.

use std::io::Write;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::{Duration, Instant};

use termline_benchmarks::rounds::{comparison, in_turns};
use termline_benchmarks::{Result, mesh};
use termline_client::{Client, TopicOptions, Unattended};

use super::nodes::Nodes;
use super::{Arguments, STALL, worst_line};

const HOPS: usize = 3;
const MESSAGE: [u8; 32] = [0xa5; 32];
/// The time between a running publisher's messages.
const PERIOD: Duration = Duration::from_millis(1);
/// How long the end that comes first is alone.
const LEAD: Duration = Duration::from_millis(20);
const TARGET_US: f64 = 50_000.0;

/// Times one first message from the first client to the second, on a fresh name or stream.
type Sample = fn(&Client, &Client, i32) -> Result<Duration>;

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    writeln!(
        out,
        "The first message over {HOPS} hops, against opening a plain circuit (target: 50 ms at worst)"
    )?;
    for (title, subject) in [("running publisher", running as Sample), ("retained value", retained)]
    {
        let nodes = Nodes::start(HOPS + 1, mesh::row(HOPS + 1))?;
        let timer = |sample: Sample| {
            let (from, to, mut number) = (&nodes.clients[0], &nodes.clients[HOPS], 0);
            move || {
                number += 1;
                Ok(sample(from, to, number)?.as_secs_f64() * 1e6)
            }
        };
        let times = in_turns(arguments.samples, timer(subject), timer(plain))?;
        writeln!(out, "{}", comparison(title, "µs", &times))?;
        writeln!(out, "{}", worst_line("µs", &times, TARGET_US))?;
    }
    Ok(())
}

fn running(from: &Client, to: &Client, number: i32) -> Result<Duration> {
    let topic = format!("running/{number}");
    let options = TopicOptions::new().unattended(Unattended::Publish);
    let mut publication = from.publish_topic_with(&topic, options)?;
    thread::scope(|scope| {
        let (running, stopped) = channel::<()>();
        let publisher = scope.spawn(move || {
            while stopped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                publication.send(&MESSAGE, STALL)?;
            }
            Result::Ok(())
        });
        let time = subscribe(to, &topic, false);
        drop(running);
        publisher.join().map_err(|_| "the publisher panicked")?.and(time)
    })
}

/// The publisher has gone before the subscriber comes.
fn retained(from: &Client, to: &Client, number: i32) -> Result<Duration> {
    let topic = format!("retained/{number}");
    let mut publication = from.publish_topic_with(&topic, TopicOptions::new().retain(true))?;
    publication.send(&MESSAGE, STALL)?;
    publication.flush(STALL)?;
    drop(publication);
    subscribe(to, &topic, true)
}

fn subscribe(client: &Client, topic: &str, is_retained: bool) -> Result<Duration> {
    thread::sleep(LEAD);
    let began = Instant::now();
    let mut subscription = client.subscribe_topic(topic)?;
    let message = subscription.recv(STALL)?;
    let time = began.elapsed();
    if (message.topic(), message.is_retained(), &*message) != (Some(topic), is_retained, &MESSAGE) {
        return Err(format!("the first message of {topic} is not what was sent").into());
    }
    Ok(time)
}

/// On a plain circuit it is the publisher that finds the subscriber, so that comes second.
fn plain(from: &Client, to: &Client, stream: i32) -> Result<Duration> {
    let channel = format!("relay://{HOPS}");
    let mut subscription = to.subscribe(&channel, stream)?;
    thread::sleep(LEAD);
    let began = Instant::now();
    let mut publication = from.publish(&channel, stream)?;
    publication.send(&MESSAGE, STALL)?;
    subscription.recv(STALL)?;
    Ok(began.elapsed())
}
