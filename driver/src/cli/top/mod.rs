//! `termline top`.

mod fit;
mod model;
#[cfg(test)]
mod tests;
mod view;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use termline_client::{Client, Error};
use termline_driver::stats::Stats;

use super::console::Stdout;
use super::{Failure, signals};
use model::Model;
use view::View;

const EXAMPLES: &str = "\
Examples:
  termline top
  termline top --interval 0.2

Keys: the arrows or h j k l, Page Up, Page Down, Home and End scroll; q ends it.";

/// How long an answer may be overdue before the screen says that the driver does not answer.
const OVERDUE: Duration = Duration::from_secs(2);

/// Watch rates, lag, loss, circuits, queues and recordings, and see why a stream is stuck
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The time between updates, such as 500ms. A number without a unit is in seconds
    #[arg(long, default_value = "1", value_parser = interval, value_name = "TIME")]
    interval: Duration,
}

fn interval(text: &str) -> Result<Duration, String> {
    let length =
        || termline_client::service::units::duration(text).map(|length| length.as_secs_f64());
    match text.parse().or_else(|_| length())? {
        seconds @ 0.1..=3600.0 => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("write a time from 100ms to 1h".into()),
    }
}

pub fn run(dir: &Path, Args { interval }: Args) -> Result<(), Failure> {
    if !io::stdout().is_terminal() || !io::stdin().is_terminal() {
        let problem = "top needs a terminal for its input and output; in a script, use `termline \
                       stat` or `termline stat --json`";
        return Err(Failure::Usage(problem.into()));
    }
    let client = Client::connect_to(dir)?;
    signals::catch()?;
    // A terminal that has hung up needs no restoring, and crossterm would read from it for ever.
    Stdout::on_close(|| std::process::exit(0))?;
    // Statistics are fetched on a thread, so that the keys work while a driver does not answer.
    let (sender, answers) = sync_channel(1);
    let owned = dir.to_owned();
    let asker = std::thread::Builder::new().spawn(move || ask(owned, client, interval, &sender));
    asker.map_err(Failure::io("start a thread"))?;

    // This also sets a panic hook that restores the terminal.
    let shown = ratatui::try_init().and_then(|mut it| show(&mut it, dir, interval, &answers));
    shown.and(ratatui::try_restore()).map_err(Failure::io("use the terminal"))
}

/// Fetches statistics from whichever driver is in `dir`, until the receiver is dropped.
fn ask(dir: PathBuf, first: Client, interval: Duration, to: &SyncSender<Result<Stats, Error>>) {
    let mut kept = Some(first);
    loop {
        let client = kept.take().map_or_else(|| Client::connect_to(&dir), Ok);
        let answer = client.and_then(|it| Stats::fetch(&it).inspect(|_| kept = Some(it)));
        if to.send(answer).is_err() {
            return;
        }
        std::thread::sleep(interval);
    }
}

fn show(
    terminal: &mut DefaultTerminal,
    dir: &Path,
    interval: Duration,
    answers: &Receiver<Result<Stats, Error>>,
) -> io::Result<()> {
    let (mut model, mut view) = (Model::default(), View::default());
    let (mut heard, mut changed) = (Instant::now(), true);
    while !signals::interrupted() {
        if let Ok(answer) = answers.try_recv() {
            match answer {
                Ok(stats) => model.update(stats),
                Err(error) => model.error = Some(error.to_string()),
            }
            (heard, changed) = (Instant::now(), true);
        } else if model.error.is_none() && heard.elapsed() > interval + OVERDUE {
            model.error = Some("the driver does not answer; it may be paused".into());
            changed = true;
        }
        if std::mem::take(&mut changed) {
            terminal.draw(|frame| view.draw(frame, dir, &model))?;
        }
        if event::poll(signals::TICK.min(interval / 2))? {
            changed = true;
            // Any other event is a resize, which the next draw handles.
            if let Event::Key(key) = event::read()? {
                match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => break,
                    KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => break,
                    code => view.scroll(code),
                }
            }
        }
    }
    Ok(())
}
