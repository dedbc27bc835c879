//! Settings for connecting, publishing and subscribing.

use std::path::PathBuf;
use std::time::Duration;

use termline_log::Start;

/// Settings for [`Client::connect_with`](crate::Client::connect_with).
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientOptions {
    pub(crate) dir: PathBuf,
    pub(crate) timeout: Duration,
    pub(crate) spin: Option<Duration>,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self { dir: super::directory::default_dir(), timeout: Duration::from_secs(10), spin: None }
    }
}

impl ClientOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The driver's directory. The default is `TERMLINE_DIR`, or else `/dev/shm/termline-<uid>`.
    pub fn dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: dir.into(), ..self }
    }

    /// How long to wait for the driver to answer a request. The default is 10 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Makes every blocking call spin for this long before it sleeps. `Duration::MAX` trades a core
    /// for the lowest latency. By default a call spins only if such waits have lately been short, and
    /// lets other threads have its core meanwhile.
    pub fn spin(self, spin: Duration) -> Self {
        Self { spin: Some(spin), ..self }
    }
}

/// What a publication does while it has no receiver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unattended {
    /// Offers are refused, and blocking calls wait for a receiver.
    #[default]
    Wait,
    /// Offers are refused, and blocking calls fail at once.
    Fail,
    /// Messages go into the log anyway, where a late joiner can find the most recent.
    Publish,
}

/// Settings for [`Client::publish_with`](crate::Client::publish_with).
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct PublishOptions {
    pub(crate) shared: bool,
    pub(crate) unattended: Unattended,
}

impl PublishOptions {
    /// The defaults: exclusive, and waiting for a receiver.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to join the one session that all shared publishers of the stream write to, so that
    /// every subscriber sees their messages in the same order.
    pub fn shared(self, shared: bool) -> Self {
        Self { shared, ..self }
    }

    /// What to do while there is no receiver.
    pub fn unattended(self, unattended: Unattended) -> Self {
        Self { unattended, ..self }
    }
}

/// Settings for [`Client::subscribe_with`](crate::Client::subscribe_with).
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct SubscribeOptions {
    pub(crate) start: Start,
    pub(crate) fragments: bool,
    pub(crate) latest: bool,
}

impl SubscribeOptions {
    /// The defaults: whole messages, from now on.
    pub fn new() -> Self {
        Self::default()
    }

    /// Where to start in the sessions that are running or, if there are none, in the first to
    /// arrive. Later sessions are read from their beginning.
    pub fn start(self, start: Start) -> Self {
        Self { start, ..self }
    }

    /// Whether to deliver long messages in fragments, as they arrive and without copying.
    /// A first fragment voids any unfinished message of its session. The messages of a publication
    /// that is stamped or on a pattern always come whole.
    pub fn fragments(self, fragments: bool) -> Self {
        Self { fragments, ..self }
    }

    /// Whether to give only the newest message of each session or, on a topic, of each name. Such a
    /// subscription never holds a publisher back and reports no loss: it
    /// [counts](crate::Subscription::skipped) what it skips. Its messages are always whole.
    pub fn latest(self, latest: bool) -> Self {
        Self { latest, ..self }
    }
}
