//! `termline perf run`.

use std::num::NonZeroU64;
use std::path::Path;
use std::time::Duration;

use termline_client::service::units::{self, show_size};
use termline_log::{DEFAULT_MAX_MESSAGE, MAX_MESSAGE_LIMIT};

use super::call::{Call, Dialler};
use super::measure::{Tester, Timing};
use super::progress::Progress;
use super::report::Report;
use super::route::Route;
use super::wire::{HEADER_LENGTH, Hello, Test};
use super::{PerfError, Place, link};
use crate::cli::arguments::{SpinTime, spin_time};
use crate::cli::console::{print, print_json};
use crate::cli::waiting::waiting_for;
use crate::cli::{Failure, signals};

const MAX_WARM_UP: Duration = Duration::from_secs(1);
/// The server's reasons for ending a run must fit.
const MIN_MESSAGE_LIMIT: usize = 1024;

/// Measure round trips and throughput to a `termline perf serve`, and print them
///
/// Each message's number and length are checked. If any is lost or out of order, the run fails.
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: Place,

    /// The lengths of the messages, from 8 bytes; each gets tests of its own
    #[arg(long, default_value = "32,1k,64k", value_delimiter = ',', value_parser = size)]
    size: Vec<usize>,

    /// How long each test measures, after a warm-up of a fifth as long and at most 1s
    #[arg(long, default_value = "500ms", value_parser = duration, value_name = "TIME")]
    duration: Duration,

    /// Run only this kind of test
    #[arg(long, value_enum, value_name = "TEST")]
    only: Option<Test>,

    /// Start this many round trips a second, and time each from when it was due
    /// [default: one at a time]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    rate: Option<u32>,

    /// How long both ends spin before they sleep: 0 only blocks, "forever" takes a core at each end,
    /// and "auto" spins for as long as it pays
    #[arg(long, default_value = "auto", value_parser = spin_time, value_name = "TIME")]
    spin: SpinTime,

    /// How long to wait for a server, and then for each sign of life from it
    #[arg(long, default_value = "10s", value_parser = timeout, value_name = "TIME")]
    timeout: Duration,

    /// Print the results as one JSON object
    #[arg(long)]
    json: bool,
}

fn size(text: &str) -> Result<usize, String> {
    let size = usize::try_from(units::size(text)?).ok();
    let size = size.filter(|size| (HEADER_LENGTH..=MAX_MESSAGE_LIMIT).contains(size));
    size.ok_or_else(|| "give a size from 8, which holds a message's number, to 1g".into())
}

fn duration(text: &str) -> Result<Duration, String> {
    let fits = |time: &Duration| (1..=86_400_000).contains(&time.as_millis());
    Some(units::duration(text)?).filter(fits).ok_or_else(|| "give a time from 1ms to 1d".into())
}

fn timeout(text: &str) -> Result<Duration, String> {
    let fits = |time: &Duration| (1000..=86_400_000).contains(&time.as_millis());
    Some(units::duration(text)?).filter(fits).ok_or_else(|| "give a time from 1s to 1d".into())
}

pub fn run(dir: &Path, args: &Args) -> Result<(), Failure> {
    let (place, route) = (&args.place, &Route::to_call(&args.place.channel)?);
    args.check().map_err(Failure::Usage)?;
    let client = &link::connect(dir, args.spin)?;
    signals::catch()?;
    signals::interrupt(client);
    if args.rate.is_some() {
        // By default a sleep may run 50 µs over, which would count as latency.
        let precise = rustix::thread::set_current_timer_slack(Some(NonZeroU64::MIN));
        precise.map_err(Failure::io("make this thread's sleeps precise"))?;
    }
    let dialler = Dialler { client, place, route, hello: Hello::new(args.spin, args.timeout) };
    let channel = place.channel.to_string();
    let mut report = Report { channel, round_trip: Vec::new(), throughput: Vec::new() };
    let outcome = waiting_for(&format!("a server on {}", place.channel), || dialler.dial())
        .and_then(|answered| Ok(dialler.await_turn(answered)?))
        .and_then(|call| Ok(args.measure(call, &mut report)?));
    match outcome {
        Ok(()) if args.json => print_json(&report),
        Ok(()) => print(&report.text()),
        Err(Failure::Perf(error)) if error.is_interrupt() => {
            if !args.json {
                print(&report.text())?;
            }
            Err(Failure::Interrupted("before the run had finished".into()))
        }
        Err(error) => Err(error),
    }
}

impl Args {
    fn check(&self) -> Result<(), String> {
        if self.rate.is_some() && self.only == Some(Test::Throughput) {
            return Err("--rate paces round trips, which --only throughput leaves out".into());
        }
        let limit = self.place.channel.options().max_message.unwrap_or(DEFAULT_MAX_MESSAGE);
        let needed = self.size.iter().copied().fold(MIN_MESSAGE_LIMIT, usize::max);
        if needed > limit {
            let [needed, limit] = [needed, limit].map(|size| show_size(size as u64));
            return Err(format!(
                "the run needs messages of {needed}, and the channel's limit is {limit}; raise its \
                 max-message on both sides"
            ));
        }
        Ok(())
    }

    /// Adds each test's result to `report` as the test ends.
    fn measure(&self, call: Call, report: &mut Report) -> Result<(), PerfError> {
        let tests = self.only.map_or(vec![Test::RoundTrip, Test::Throughput], |only| vec![only]);
        let (warm_up, duration) = (MAX_WARM_UP.min(self.duration / 5), self.duration);
        let progress = Progress::new(tests.len() * self.size.len(), warm_up + duration);
        let mut tester = Tester::new(call, Timing { warm_up, duration }, &progress);
        for test in tests {
            for &size in &self.size {
                match test {
                    Test::RoundTrip => report.round_trip.push(tester.round_trips(size, self.rate)?),
                    Test::Throughput => report.throughput.push(tester.throughput(size)?),
                }
            }
        }
        Ok(())
    }
}
