//! How long a message takes to reach a consumer that has caught up, against a live subscriber.

use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use termline_benchmarks::Result;
use termline_benchmarks::rounds::{check_signals, comparison, in_turns};
use termline_client::{Client, Error, Message};

use crate::record::Driver;
use crate::{MESSAGE, name, payload};

const PATIENCE: Duration = Duration::from_secs(60);
/// The pause after each message, in which the recorder and the reader go to sleep.
const PAUSE: Duration = Duration::from_millis(1);

pub fn run(termline: &Path, scratch: &Path, samples: u32, rounds: u32) -> Result<()> {
    let memory = tempfile::Builder::new().prefix("termline-bench-").tempdir_in("/dev/shm")?;
    let (_driver, client) =
        Driver::start(termline, &memory.path().join("driver"), &scratch.join("archive"), &[])?;
    let results = in_turns(
        rounds,
        || recorded(&client, || as_consumer(&client, samples)),
        || recorded(&client, || as_subscriber(&client, samples)),
    )?;
    println!("A caught-up consumer's latency, against a live subscriber's; {samples} messages");
    for (index, what) in ["median", "99th percentile"].into_iter().enumerate() {
        let pairs = results.iter().map(|(consumer, live)| (consumer[index], live[index]));
        println!("{}", comparison(what, "us", &Vec::from_iter(pairs)));
    }
    Ok(())
}

/// Runs a turn while its stream goes to a new recording.
fn recorded<T>(client: &Client, turn: impl FnOnce() -> Result<T>) -> Result<T> {
    client.start_recording(name().as_str(), "ipc", 1)?;
    let outcome = turn()?;
    client.stop_recording(name().as_str())?;
    termline_log::archive::Archive::new(client.archive_dir()?).delete(&name())?;
    Ok(outcome)
}

fn as_consumer(client: &Client, samples: u32) -> Result<[f64; 2]> {
    let mut consumer = client.consumer(name().as_str(), "bench")?.commit_on_release();
    measure(client, 1, samples, move || consumer.recv(PATIENCE).map(|it| arrival(&it)))
}

fn as_subscriber(client: &Client, samples: u32) -> Result<[f64; 2]> {
    let mut subscription = client.subscribe("ipc", 1)?;
    measure(client, 2, samples, move || subscription.recv(PATIENCE).map(|it| arrival(&it)))
}

fn arrival(message: &Message<'_>) -> (u64, Instant) {
    (message.sequence().0, Instant::now())
}

/// The median and the 99th percentile of the times from `send` to `receive`, in microseconds.
fn measure(
    client: &Client,
    receivers: usize,
    samples: u32,
    mut receive: impl FnMut() -> std::result::Result<(u64, Instant), Error> + Send,
) -> Result<[f64; 2]> {
    let (mut publication, message) = (client.publish("ipc", 1)?, payload(MESSAGE));
    publication.wait_for_receivers(receivers, PATIENCE)?;
    let (report, arrivals) = mpsc::channel();
    let mut times = thread::scope(|scope| {
        let timed = (0..u64::from(samples)).map(|number| -> Result<f64> {
            thread::sleep(PAUSE);
            let sent = Instant::now();
            publication.send(&message, PATIENCE)?;
            match arrivals.recv()? {
                Ok((sequence, at)) if sequence == number => {
                    Ok(Instant::duration_since(&at, sent).as_secs_f64() * 1e6)
                }
                Ok((sequence, _)) => Err(format!("message {sequence} came for {number}").into()),
                Err(error) => Err(Error::into(error)),
            }
        });
        scope.spawn(move || {
            (0..samples).map(|_| receive()).try_for_each(|it| {
                let has_failed = it.is_err();
                report.send(it).ok().filter(|()| !has_failed)
            })
        });
        timed.collect::<Result<Vec<_>>>()
    })?;
    check_signals()?;
    times.sort_by(f64::total_cmp);
    Ok([times[times.len() / 2], times[times.len() * 99 / 100]])
}
