//! The traffic that a chain is measured with. Every message's number is checked.

use std::time::{Duration, Instant};

use termline_benchmarks::Result;
use termline_benchmarks::rounds::median;
use termline_client::{Event, Message, Publication, Subscription};

use crate::chain::{Chain, Path, STALL};

const SMALL: usize = 32;
const LARGE: usize = 1376;
/// The messages offered between two rounds of steps.
const BURST: usize = 256;

/// A message that carries its own number.
fn numbered<const N: usize>(number: u64) -> [u8; N] {
    let mut message = [0xa5; N];
    message[..8].copy_from_slice(&number.to_le_bytes());
    message
}

fn check(message: &Message, expected: u64) -> Result<()> {
    let right = message.starts_with(&expected.to_le_bytes());
    Ok(right.then_some(()).ok_or_else(|| format!("message {expected} is not in its place"))?)
}

/// The median, in microseconds.
pub fn round_trip(path: Path, stepped: bool, duration: Duration) -> Result<f64> {
    let mut chain = Chain::new(path, stepped)?;
    let ((mut ping, mut pinged), (mut pong, mut ponged)) = (chain.open(false)?, chain.open(true)?);
    let mut times = Vec::new();
    let mut repeat = |trip: &mut dyn FnMut(u64) -> Result<()>| {
        let started = Instant::now();
        while times.is_empty() || started.elapsed() < duration {
            let began = Instant::now();
            trip(times.len() as u64)?;
            times.push(began.elapsed().as_secs_f64() * 1e6);
        }
        Result::Ok(())
    };
    if stepped {
        let mut pass = |to: &mut Publication, from: &mut Subscription, number, back| {
            to.offer(&numbered::<SMALL>(number))?;
            let arrived =
                || from.try_recv()?.map_or(Ok(false), |it| check(&it, number).map(|()| true));
            chain.step_until(back, arrived)
        };
        repeat(&mut |number| {
            pass(&mut ping, &mut pinged, number, false)?;
            pass(&mut pong, &mut ponged, number, true)
        })?;
    } else {
        std::thread::scope(|scope| {
            scope.spawn(move || {
                // An empty message is the last. Any failure here shows as a timeout there.
                while let Ok(message) = pinged.recv(STALL)
                    && !message.is_empty()
                    && pong.send(&message, STALL).is_ok()
                {}
            });
            let outcome = repeat(&mut |number| {
                ping.send(&numbered::<SMALL>(number), STALL)?;
                check(&ponged.recv(STALL)?, number)
            });
            outcome.and(ping.send(&[], STALL).map(drop).map_err(Into::into))
        })?;
    }
    Ok(median(times))
}

pub struct Flood {
    /// MB/s of payload.
    pub rate: f64,
    /// The microseconds in each stepped driver for each MB.
    pub cpu: Vec<f64>,
}

pub fn flood(path: Path, stepped: bool, duration: Duration) -> Result<Flood> {
    let mut chain = Chain::new(path, stepped)?;
    let (mut publication, mut subscription) = chain.open(false)?;
    chain.busy.fill(Duration::ZERO);
    let started = Instant::now();
    let more = |sent| sent == 0 || started.elapsed() < duration;
    let count = if stepped {
        pump(&mut chain, &mut publication, &mut subscription, more)?
    } else {
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut sent = 0;
                while (sent % BURST as u64 != 0 || more(sent))
                    && publication.send(&numbered::<LARGE>(sent), STALL).is_ok()
                {
                    sent += 1;
                }
                publication.send(&[], STALL)
            });
            for count in 0.. {
                match subscription.recv(STALL)? {
                    message if message.is_empty() => return Result::Ok(count),
                    message => check(&message, count)?,
                }
            }
            unreachable!("the count cannot run out")
        })?
    };
    let megabytes = count as f64 * LARGE as f64 / 1e6;
    let cpu = chain.busy.iter().map(|busy| busy.as_secs_f64() * 1e6 / megabytes).collect();
    Ok(Flood { rate: megabytes / started.elapsed().as_secs_f64(), cpu })
}

/// Sends through a stepped chain for as long as `more` says, and returns how many messages came.
fn pump(
    chain: &mut Chain,
    publication: &mut Publication,
    subscription: &mut Subscription,
    more: impl Fn(u64) -> bool,
) -> Result<u64> {
    let (mut sent, mut taken) = (0, 0);
    while more(sent) || taken < sent {
        let before = taken;
        chain.step_until(false, || {
            for _ in 0..if more(sent) { BURST } else { 0 } {
                match publication.offer(&numbered::<LARGE>(sent)) {
                    Ok(_) => sent += 1,
                    Err(_) => break,
                }
            }
            let mut verdict = Ok(());
            subscription.poll(usize::MAX, |event| {
                if let (Event::Message(message), Ok(())) = (event, &verdict) {
                    (verdict, taken) = (check(&message, taken), taken + 1);
                }
            })?;
            verdict.map(|()| taken > before || sent == 0)
        })?;
    }
    Ok(taken)
}

/// By how many KiB private memory grows for each of `circuits`: after one message, and after
/// enough to fill a log. The chain is returned, so that its memory is not used again.
pub fn memory(relays: usize, circuits: usize) -> Result<([f64; 2], impl Sized)> {
    let mut chain = Chain::new(Path::Relays(relays), true)?;
    // The first circuit touches the buffers that all of them share.
    let (mut publication, mut subscription) = chain.open(false)?;
    pump(&mut chain, &mut publication, &mut subscription, |sent| sent < 4000)?;
    let before = private_kib()?;
    let mut streams = (0..circuits).map(|_| chain.open(false)).collect::<Result<Vec<_>>>()?;
    for (publication, subscription) in &mut streams {
        publication.offer(&numbered::<SMALL>(0))?;
        chain.step_until(false, || Ok(subscription.try_recv()?.is_some()))?;
    }
    let quiet = private_kib()?;
    for (publication, subscription) in &mut streams {
        pump(&mut chain, publication, subscription, |sent| sent < 4000)?;
    }
    let growth = [quiet, private_kib()?].map(|after| (after - before) / circuits as f64);
    Ok((growth, (streams, publication, subscription, chain)))
}

fn private_kib() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let word = status.split_once("RssAnon:").and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(word.ok_or("the kernel gives no RssAnon")?.parse()?)
}
