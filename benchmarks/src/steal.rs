//! Steal time: how long a virtual machine's CPUs were ready to run while the host ran something else.

use crate::Result;

/// Runs `action`, and also returns the share of all CPUs' time that was stolen meanwhile.
///
/// # Errors
/// If `action` fails, or `/proc/stat` cannot be read.
pub fn during<T>(action: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let before = Ticks::now()?;
    let value = action()?;
    Ok((value, Ticks::now()?.stolen_since(before)))
}

/// The time of all CPUs together since the boot.
#[derive(Clone, Copy)]
struct Ticks {
    stolen: u64,
    total: u64,
}

impl Ticks {
    fn now() -> Result<Self> {
        let text = std::fs::read_to_string("/proc/stat");
        let text = text.map_err(|error| format!("cannot read /proc/stat: {error}"))?;
        Ok(Self::parse(&text).ok_or("/proc/stat gives no steal time")?)
    }

    /// Steal is the eighth column. The two after it count guests' time, which the first two include.
    fn parse(stat: &str) -> Option<Self> {
        let columns = stat.lines().next()?.strip_prefix("cpu ")?.split_whitespace().take(8);
        let columns: Vec<u64> = columns.map(|column| column.parse().ok()).collect::<Option<_>>()?;
        Some(Self { stolen: *columns.get(7)?, total: columns.iter().sum() })
    }

    fn stolen_since(self, before: Self) -> f64 {
        let total = self.total.saturating_sub(before.total).max(1);
        self.stolen.saturating_sub(before.stolen) as f64 / total as f64
    }
}

/// The results of some rounds, each with its share of stolen time.
#[derive(Debug, PartialEq)]
pub struct Rounds<T> {
    /// The rounds that count.
    pub kept: Vec<(T, f64)>,
    /// The rounds that were replaced by others with less stolen time.
    pub discarded: Vec<(T, f64)>,
}

/// Plays rounds until `count` have a stolen share of at most `limit`, or twice `count` have been
/// played. It keeps the `count` with the least, whatever their results.
///
/// # Errors
/// If a round fails.
pub fn least_stolen<T>(
    count: usize,
    limit: f64,
    mut round: impl FnMut() -> Result<(T, f64)>,
) -> Result<Rounds<T>> {
    let (mut kept, mut unspoiled) = (Vec::new(), 0);
    while unspoiled < count && kept.len() < 2 * count {
        let (value, stolen) = round()?;
        unspoiled += usize::from(stolen <= limit);
        kept.push((value, stolen));
    }
    kept.sort_by(|a, b| a.1.total_cmp(&b.1));
    let discarded = kept.split_off(count);
    Ok(Rounds { kept, discarded })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_share_is_of_all_time_with_guests_counted_once() {
        let before = Ticks::parse("cpu  100 0 50 800 5 0 5 40 30 0\ncpu0 1 1 1 1 1 1 1 1").unwrap();
        let after = Ticks::parse("cpu  200 0 70 830 5 0 5 90 99 0\n").unwrap();
        assert_eq!(after.stolen_since(before), 0.25);
        assert_eq!(after.stolen_since(after), 0.0);
        assert!(Ticks::parse("cpu  1 2 3 4\n").is_none());
        assert!((0.0..=1.0).contains(&during(|| Ok(())).unwrap().1));
    }

    /// The numbers of the rounds that are kept and discarded, when two are wanted.
    fn play(shares: &[f64]) -> [Vec<usize>; 2] {
        let mut rounds = shares.iter().copied().enumerate();
        let Rounds { kept, discarded } =
            least_stolen(2, 0.05, || Ok(rounds.next().unwrap())).unwrap();
        [kept, discarded].map(|rounds| rounds.iter().map(|round| round.0).collect())
    }

    #[test]
    fn spoiled_rounds_are_repeated_a_bounded_number_of_times() {
        assert_eq!(play(&[0.0, 0.05]), [vec![0, 1], vec![]]);
        assert_eq!(play(&[0.3, 0.0, 0.01]), [vec![1, 2], vec![0]]);
        assert_eq!(play(&[0.3, 0.1, 0.4, 0.2, 0.0]), [vec![1, 3], vec![0, 2]]);
    }
}
