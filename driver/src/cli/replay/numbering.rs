//! Maps a publisher's message counts to the recording's sequence numbers.

use std::collections::VecDeque;

use crate::cli::extent::Extent;

/// Consecutive messages of the recording, published one after another.
#[derive(Clone, Copy)]
struct Run {
    /// How many messages had been published before the run.
    published: u64,
    /// The recording's number for the run's first message.
    first: u64,
}

/// The runs, starting with the run that has the first unconfirmed message. Skipped damage begins a
/// new run.
#[derive(Default)]
pub struct Numbering(VecDeque<Run>);

impl Numbering {
    /// Notes that the message after the first `published` is message `first` of the recording.
    pub fn begin_run(&mut self, first: u64, confirmed: u64, published: u64) {
        self.0.push_back(Run { published, first });
        while self.0.get(1).is_some_and(|next| next.published <= confirmed) {
            self.0.pop_front();
        }
    }

    /// The extent in the recording's numbers. The certain range never spans skipped messages, so it
    /// begins after the last skipped message.
    pub fn extent(&self, confirmed: u64, published: u64) -> Option<Extent> {
        let locate = |count: u64| {
            let run = self.0.iter().rfind(|run| run.published <= count).or(self.0.front())?;
            Some(run.first..run.first.saturating_add(count.saturating_sub(run.published)))
        };
        let certain = locate(confirmed)?;
        Some(Extent { doubtful: certain.end..locate(published)?.end, certain })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_become_sequences_across_skipped_messages() {
        let mut numbering = Numbering::default();
        assert_eq!(numbering.extent(0, 0), None);
        numbering.begin_run(100, 0, 0);
        numbering.begin_run(150, 4, 10);
        assert_eq!(numbering.extent(4, 12), Some(Extent { certain: 100..104, doubtful: 104..152 }));
        assert_eq!(
            numbering.extent(11, 12),
            Some(Extent { certain: 150..151, doubtful: 151..152 })
        );
    }
}
