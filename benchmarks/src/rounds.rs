//! Taking turns, and summing up the rounds.

use std::io::{self, Stdout};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::Result;

// Relaxed: it publishes nothing but itself.
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Turns a signal into an error of [`check_signals`], so that the files are removed.
pub fn catch_signals() -> Result<()> {
    Ok(ctrlc::set_handler(|| INTERRUPTED.store(true, Relaxed))?)
}

/// Fails once a signal has come.
#[inline]
pub fn check_signals() -> Result<()> {
    if INTERRUPTED.load(Relaxed) { Err("interrupted".into()) } else { Ok(()) }
}

/// The whole of a command: `run` prints its figures, and a failure becomes the exit code.
pub fn report(run: impl FnOnce(&mut Stdout) -> Result<()>) -> ExitCode {
    if cfg!(debug_assertions) {
        eprintln!("this is a debug build; use --release for figures that mean something");
    }
    run(&mut io::stdout()).map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Each round's results of `subject` and `peer`. Who goes first alternates.
pub fn in_turns<T>(
    rounds: u32,
    mut subject: impl FnMut() -> Result<T>,
    mut peer: impl FnMut() -> Result<T>,
) -> Result<Vec<(T, T)>> {
    let round = |round| {
        check_signals()?;
        if round % 2 == 0 {
            return Ok((subject()?, peer()?));
        }
        let first = peer()?;
        Ok((subject()?, first))
    };
    (0..rounds).map(round).collect()
}

/// Both sides' medians, then the median, least and greatest of the rounds' ratios.
pub fn comparison(what: &str, unit: &str, rounds: &[(f64, f64)]) -> String {
    let subject = median(rounds.iter().map(|round| round.0));
    let peer = median(rounds.iter().map(|round| round.1));
    let ratios = || rounds.iter().map(|(subject, peer)| subject / peer);
    let (least, greatest) = (ratios().fold(f64::MAX, f64::min), ratios().fold(0.0, f64::max));
    let ratio = median(ratios());
    format!(
        "  {what:<24} {subject:>8.0} against {peer:>8.0} {unit:<5} ratio {ratio:.2} \
         ({least:.2} to {greatest:.2})"
    )
}

/// The middle value.
///
/// # Panics
/// If there are no values.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ratio_is_taken_round_by_round() {
        let line = comparison("x", "MB/s", &[(1.0, 4.0), (30.0, 10.0), (5.0, 100.0)]);
        assert!(line.ends_with("5 against       10 MB/s  ratio 0.25 (0.05 to 3.00)"), "{line}");
        assert_eq!(median([4.0, 1.0]), 2.5);
    }
}
