//! Suggesting another name to a subscriber whose topic nobody publishes.

use std::sync::mpsc::{RecvTimeoutError, SyncSender, TryRecvError, sync_channel};
use std::thread;
use std::time::Duration;

use termline_client::{Client, Error, TopicPattern};

use crate::cli::Failure;
use crate::cli::console::note;

/// The wait before each look at the topics. The publisher may start after the subscriber, so there
/// are several looks, but an idle command must go to sleep in the end.
const PAUSES: [Duration; 5] = [
    Duration::from_millis(200),
    Duration::from_secs(1),
    Duration::from_secs(2),
    Duration::from_secs(7),
    Duration::from_secs(20),
];

/// Looks for a published name near the subscriber's, until it has suggested one or is dropped. It has
/// its own thread, because a look can wait for other nodes.
pub struct SpellingCheck {
    _cancel: SyncSender<()>,
}

impl SpellingCheck {
    pub fn start(client: &Client, wanted: &TopicPattern) -> Result<Self, Failure> {
        let ((_cancel, cancelled), client, wanted) =
            (sync_channel(0), client.clone(), wanted.clone());
        let check = move || {
            for pause in PAUSES {
                if cancelled.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
                let warning = match client.suggest_topic(&wanted) {
                    Ok(None) => continue,
                    Ok(Some(near)) => {
                        format!("nobody publishes topic:{wanted}; did you mean topic:{near}?")
                    }
                    // The subscription gets these too.
                    Err(Error::DriverGone | Error::Interrupted) => return,
                    Err(error) => format!("cannot check the spelling of topic:{wanted}: {error}"),
                };
                if cancelled.try_recv() == Err(TryRecvError::Empty) {
                    note(format_args!("warning: {warning}"));
                }
                return;
            }
        };
        thread::Builder::new().spawn(check).map_err(Failure::io("start a thread"))?;
        Ok(Self { _cancel })
    }
}
