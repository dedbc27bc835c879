//! What a command claims by the way in which it ends.

use std::ops::Range;

use super::Turn;

pub enum Ending {
    /// Status 0, perhaps after SIGTERM.
    Success { terminated: bool, progress: Option<Progress> },
    /// An error or SIGTERM cut it short.
    Early(Option<Progress>),
    /// It could claim nothing.
    Killed,
}

/// A `progress:` line, in the command's own numbering.
#[derive(Debug, PartialEq)]
pub struct Progress {
    pub certain: Range<u64>,
    pub doubtful: Range<u64>,
}

impl Progress {
    /// Reads a line whose ranges adjoin, and which resumes between them.
    pub fn parse(line: &str) -> Option<Self> {
        let parts = Vec::from_iter(line.strip_prefix("progress: ")?.split("; "));
        let [certain, doubtful, resume] = parts[..] else { return None };
        let resume: u64 = resume.strip_prefix("resume at message ")?.parse().ok()?;
        let range = |text: &str| {
            if text == "none is" {
                return Some(resume..resume);
            }
            let (first, last) =
                text.strip_prefix("messages ")?.strip_suffix(" are")?.split_once(" to ")?;
            Some(first.parse().ok()?..last.parse::<u64>().ok()? + 1)
        };
        let certain = range(certain.strip_suffix(" certain")?)?;
        let doubtful = range(doubtful.strip_suffix(" in doubt")?)?;
        (certain.end == resume && doubtful.start == resume).then_some(Self { certain, doubtful })
    }
}

impl Ending {
    /// Holds a printing command's claim against the messages that it `printed`, in its numbering.
    /// Returns the message to resume at.
    pub fn check_printed(&self, turn: &mut Turn, printed: Range<u64>) -> u64 {
        match self {
            Self::Success { progress: Some(claim), .. } | Self::Early(Some(claim)) => {
                let Progress { certain, doubtful } = claim;
                if certain.start == printed.start
                    && (certain.end..=doubtful.end).contains(&printed.end)
                {
                    return certain.end;
                }
                turn.broke("the progress line is not what was printed", format!("{printed:?}"));
            }
            Self::Early(None) if !printed.is_empty() => turn.broke(crate::audit::MUTE, ""),
            _ => {}
        }
        printed.end
    }
}

#[test]
fn a_progress_line_is_read_only_if_it_is_consistent() {
    let line = "progress: messages 1 to 5 are certain; none is in doubt; resume at message";
    let read = |resume| Progress::parse(&format!("{line} {resume}"));
    assert_eq!(read(6), Some(Progress { certain: 1..6, doubtful: 6..6 }));
    assert_eq!(read(7), None);
}
