//! Congestion control: how fast to send to one receiver.
//!
//! Answered probes divide time into *epochs* of about a round trip, each with a measured delay and
//! an exact loss. The rate starts high and doubles while pacing is the bottleneck. It is cut when a
//! queue persists on the path, or when loss rises. After a cut the rate grows by its square root,
//! so that competing streams converge, and then faster the longer no congestion is seen. If a cut
//! does not lessen the loss and there is no queue, the loss is random: the cut is undone, and that
//! much loss is expected from then on.

use std::time::Duration;

use crate::protocol::Time;
use crate::protocol::rtt::BaseRoundTrip;

/// A new stream may send this much per round trip.
const INITIAL_WINDOW: f64 = 256.0 * 1024.0;
const MIN_RATE: f64 = 16.0 * 1024.0;
const MAX_RATE: f64 = 50e9;
/// The rate after a cut, as a share of the delivery rate.
const CUT: f64 = 0.85;
/// The rate grows each period by the geometric mean of itself and this constant.
const GROWTH: f64 = 10_000.0;
/// The shortest growth period. Slow and fast streams share it, so that they grow alike.
const PERIOD: Duration = Duration::from_millis(100);
/// A shorter queueing delay cannot be told from a busy host's scheduling.
const MIN_QUEUE: Duration = Duration::from_millis(10);
/// A round trip within this margin of the base round trip has met no queue.
const JITTER: Duration = Duration::from_micros(500);
/// How long a queue has to persist before the rate is cut.
const PERSISTENCE: Duration = Duration::from_millis(20);
/// Loss within this margin of the background loss is ignored.
const LOSS_MARGIN: f64 = 0.02;
/// More loss than this always counts as congestion.
const MAX_BACKGROUND: f64 = 0.35;

/// If this many probes in a row go unanswered, they were not lost by chance.
const MAX_UNANSWERED: u32 = 8;
/// If probes go unanswered for this much longer than four round trips, and the answer then finds no
/// queue, the path was cut rather than congested.
const OUTAGE: Duration = Duration::from_millis(150);

/// The measurements from one answered probe.
#[derive(Clone, Copy, Debug)]
pub(super) struct Feedback {
    pub sent_at: Time,
    pub round_trip: Duration,
    /// The bytes sent and received in all, up to the probe.
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

/// The measurements between the two probes that bound an epoch.
struct Epoch {
    datagrams: f64,
    /// The share of the bytes that was lost.
    loss: f64,
    /// Bytes per second that arrived.
    delivered: f64,
    /// Whether the path's queue was shrinking.
    draining: bool,
    /// The round trip of the path without queues.
    base: Duration,
}

#[derive(Clone, Copy)]
struct LossCut {
    loss: f64,
    rate: f64,
    starting: bool,
}

#[derive(Default)]
pub(super) struct Congestion {
    /// Bytes per second.
    rate: f64,
    mtu: f64,
    starting: bool,
    /// Whether pacing has been the bottleneck since the last decision. If not, the rate need not
    /// grow.
    limited: bool,
    /// Whether the last decision was limited by the path, and has yet to be levelled with other
    /// streams.
    contending: bool,
    /// The first feedback of the epoch.
    mark: Option<Feedback>,
    decided_at: Time,
    cut_at: Time,
    /// The last decision, if it was a cut for loss that may yet be undone.
    on_trial: Option<LossCut>,
    background_loss: f64,
    /// The rate of delivery in the last epoch that led to no cut.
    proven_rate: Option<f64>,
    /// The round trip of the path without queues.
    base: BaseRoundTrip,
    queued_since: Option<Time>,
    /// The least round trip of the epoch.
    least: Duration,
    /// The round trip of the last answer.
    latest: Duration,
    /// Whether there has ever been a NAK.
    has_lost: bool,
    /// How many probes were sent since the last answer, which came at `heard_at`.
    unanswered: u32,
    heard_at: Time,
    /// When the first of those probes was sent.
    waiting_since: Option<Time>,
}

impl Congestion {
    pub fn new(round_trip: Duration, mtu: usize, now: Time) -> Self {
        Self {
            rate: (INITIAL_WINDOW / round_trip.as_secs_f64()).clamp(MIN_RATE, MAX_RATE),
            mtu: mtu as f64,
            starting: true,
            decided_at: now,
            cut_at: now,
            least: Duration::MAX,
            latest: round_trip,
            heard_at: now,
            ..Self::default()
        }
    }

    pub fn rate(&self) -> f64 {
        self.rate
    }

    /// Lets `level` replace a newly decided rate, if the path is what limits the stream.
    pub fn level(&mut self, level: impl FnOnce(f64) -> f64) {
        if std::mem::take(&mut self.contending) {
            self.rate = level(self.rate);
        }
    }

    /// Notes that pacing has held data back.
    pub fn on_limited(&mut self) {
        self.limited = true;
    }

    /// Ramps up again from the last rate that got through, because the loss since then was due to an
    /// outage or to the datagrams' length, and says nothing of the rate.
    pub fn on_black_hole(&mut self, now: Time) {
        let proven = self.proven_rate.unwrap_or(INITIAL_WINDOW / PERIOD.as_secs_f64());
        (self.rate, self.starting, self.on_trial) = (self.rate.max(proven * CUT), true, None);
        self.start_epoch(now);
    }

    pub fn on_probe(&mut self, now: Time) {
        self.waiting_since.get_or_insert(now);
        self.unanswered = self.unanswered.saturating_add(1);
    }

    /// Whether the last probe has yet to be answered.
    pub fn is_waiting(&self) -> bool {
        self.unanswered > 0
    }

    /// Takes in a NAK. A receiver that asks for data while no probe reaches it is behind an
    /// overflowing queue.
    pub fn on_nak(&mut self, round_trip: Duration, now: Time) {
        let first = !std::mem::replace(&mut self.has_lost, true);
        if self.unanswered >= MAX_UNANSWERED && now - self.heard_at > round_trip * 4 {
            if self.starting {
                self.start_again(now - self.heard_at);
            } else {
                self.cut((self.rate / 2.0).max(MIN_RATE), now);
            }
            (self.unanswered, self.heard_at, self.on_trial) = (MAX_UNANSWERED / 2, now, None);
            self.start_epoch(now);
        } else if first && self.queued_since.is_some() && self.latest / 16 > self.base.current() {
            // Short probes can slip into a queue that has no room for data.
            self.start_again(self.latest);
            self.start_epoch(now);
        }
    }

    /// Restarts slow start. The first rate came from an empty path's round trip, and can be a
    /// thousand times too high.
    fn start_again(&mut self, round_trip: Duration) {
        let fresh = INITIAL_WINDOW / round_trip.min(PERIOD).as_secs_f64();
        (self.rate, self.starting) = (fresh.min(self.rate / 2.0).max(MIN_RATE), true);
    }

    /// Takes in an answered probe, while datagrams are `mtu` long.
    pub fn on_feedback(&mut self, feedback: Feedback, mtu: usize, now: Time) {
        self.mtu = mtu as f64;
        (self.unanswered, self.heard_at, self.latest) = (0, now, feedback.round_trip);
        let base = self.watch_delay(feedback.round_trip, now);
        let waited = self.waiting_since.take().map_or(Duration::ZERO, |it| feedback.sent_at - it);
        if waited >= OUTAGE + base * 4 && self.queued_since.is_none() {
            self.on_black_hole(now);
        }
        // Probes sent before the last decision say nothing about its effect.
        if feedback.sent_at < self.decided_at {
            return;
        }
        self.least = self.least.min(feedback.round_trip);
        let mark = *self.mark.get_or_insert(feedback);
        let sent = feedback.bytes_sent.saturating_sub(mark.bytes_sent) as f64;
        let duration = feedback.sent_at - mark.sent_at;
        let enough = sent >= 64.0 * self.mtu && duration >= base / 2;
        if !enough && (sent == 0.0 || duration < PERSISTENCE * 5) {
            return;
        }
        let received = feedback.bytes_received.saturating_sub(mark.bytes_received) as f64;
        let arriving = (feedback.sent_at + feedback.round_trip) - (mark.sent_at + mark.round_trip);
        let epoch = Epoch {
            datagrams: (sent / self.mtu).max(1.0),
            loss: (1.0 - received / sent).max(0.0),
            delivered: received / arriving.max(duration).as_secs_f64().max(1e-6),
            draining: feedback.round_trip + duration / 16 < mark.round_trip,
            base,
        };
        self.decide(&epoch, now);
        self.rate = self.rate.clamp(MIN_RATE, MAX_RATE);
        self.contending = self.limited && !self.starting;
        self.start_epoch(now);
    }

    fn start_epoch(&mut self, now: Time) {
        (self.mark, self.decided_at, self.limited, self.least) = (None, now, false, Duration::MAX);
    }

    /// Notes whether there is a queue on the path, and returns the base round trip.
    fn watch_delay(&mut self, round_trip: Duration, now: Time) -> Duration {
        let base = self.base.on_sample(round_trip, now);
        let queued = round_trip > base + MIN_QUEUE.max(base / 4);
        self.queued_since = queued.then(|| self.queued_since.unwrap_or(now));
        base
    }

    fn decide(&mut self, &Epoch { datagrams, loss, delivered, draining, base }: &Epoch, now: Time) {
        let expected = self.background_loss;
        // Three standard deviations of the share lost among `datagrams`, with a margin for few.
        let chance = |mean: f64| (3.0 * (datagrams * mean).sqrt() + 2.0) / datagrams;
        // The rate at which the path would just keep up, allowing for background loss.
        let fitting = delivered / (1.0 - expected);
        let no_queue = self.least <= base + (base / 8).max(JITTER);
        let persists = |cut: &LossCut| {
            no_queue && cut.loss < MAX_BACKGROUND && loss - expected > (cut.loss - expected) / 2.0
        };
        let trial = self.on_trial.take();

        if self.queued_since.is_some_and(|since| now - since >= PERSISTENCE) {
            if !draining {
                // Delay alone may be a stalled host, but with heavy loss it is an overflowing queue.
                let deepest = self.rate / if loss > MAX_BACKGROUND { 64.0 } else { 4.0 };
                self.cut(self.rate.min(fitting * CUT).max(deepest), now);
            }
        } else if let Some(cut) = trial.filter(persists) {
            self.background_loss = f64::midpoint(loss, cut.loss).min(MAX_BACKGROUND);
            (self.rate, self.starting) = (cut.rate, cut.starting);
        } else if loss > expected + LOSS_MARGIN + chance(expected) {
            self.on_trial = Some(LossCut { loss, rate: self.rate, starting: self.starting });
            let scaled = self.rate * (1.0 - loss) / (1.0 - expected);
            // Under heavy loss the rate may be far above what was even sent.
            let through = if loss > MAX_BACKGROUND { scaled.min(fitting * 2.0) } else { scaled };
            self.cut((through * CUT).max(self.rate / 64.0), now);
        } else {
            self.proven_rate = Some(delivered);
            if loss < expected - chance(expected) / 2.0 || loss == 0.0 {
                self.background_loss -= (expected - loss) * (datagrams / 1000.0).min(0.25);
            }
            if self.limited && self.queued_since.is_none() {
                self.grow(base, now);
            }
        }
    }

    fn cut(&mut self, rate: f64, now: Time) {
        (self.rate, self.starting, self.cut_at) = (rate, false, now);
    }

    fn grow(&mut self, base: Duration, now: Time) {
        if self.starting {
            self.rate *= 2.0;
            return;
        }
        // Growth depends on time rather than on epochs, because a faster stream has more epochs.
        let period = (base * 2).max(PERIOD).as_secs_f64();
        let periods = (now - self.decided_at).as_secs_f64() / period;
        let calm = (now - self.cut_at).as_secs_f64() / period;
        let step = (self.rate * GROWTH).sqrt() * periods * (1.0 + (calm / 8.0).powi(4));
        self.rate += step.min(self.rate * if calm > 24.0 { 1.0 } else { periods.min(4.0) / 6.0 });
    }
}
