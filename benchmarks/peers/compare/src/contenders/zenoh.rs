//! Two Zenoh peers over TCP. The publisher is reliable, which is Zenoh's default, and blocks under
//! congestion, so nothing is lost.

use std::net::TcpListener;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use termline_benchmarks::{Inbox, Part, Result, Role, Transport};
use zenoh::handlers::{FifoChannel, FifoChannelHandler};
use zenoh::pubsub::{Publisher, Subscriber};
use zenoh::qos::CongestionControl;
use zenoh::sample::Sample;
use zenoh::{Config, Session, Wait};

/// The keys of the source's messages, and of the replies.
const KEYS: [&str; 2] = ["out", "back"];

/// One way to run Zenoh.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Zenoh {
    pub label: String,
    /// Keys of Zenoh's configuration, each with a JSON5 value.
    pub settings: Vec<(String, String)>,
    /// How many samples the subscriber's channel holds. Without one, it has a callback.
    pub channel: Option<usize>,
    /// Whether each message is sent at once, without waiting for a batch.
    pub express: bool,
}

impl Zenoh {
    pub fn play(&self, role: &Role) -> Result<()> {
        let (outgoing, incoming) = role.streams();
        if outgoing.max(incoming) > 1 {
            return Err("Zenoh is set up for one stream".into());
        }
        let is_source = role.part() == Part::Source;
        let session = if is_source {
            self.open("connect", &role.exchange("")?)?
        } else {
            // Only Zenoh's unstable API tells which port it chose. Nothing else binds in this namespace.
            let address = TcpListener::bind((role.host(), 0))?.local_addr()?.to_string();
            let session = self.open("listen", &address)?;
            role.exchange(&address)?;
            session
        };
        let mut ends = Ends { publisher: None, channel: None, inbox: None };
        if incoming > 0 {
            let builder = session.declare_subscriber(KEYS[usize::from(is_source)]);
            if let Some(capacity) = self.channel {
                ends.channel = Some(builder.with(FifoChannel::new(capacity)).wait()?);
            } else {
                let inbox = ends.inbox.insert(Inbox::default()).clone();
                let deliver = move |sample: Sample| inbox.deliver(&sample.payload().to_bytes());
                builder.callback(deliver).background().wait()?;
            }
        }
        if outgoing > 0 {
            let builder = session.declare_publisher(KEYS[usize::from(!is_source)]);
            let builder = builder.congestion_control(CongestionControl::Block);
            let publisher = ends.publisher.insert(builder.express(self.express).wait()?);
            while !publisher.matching_status().wait()?.matching() {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        role.run(&mut ends)
    }

    /// Opens a session that does `action` on `address`, and neither listens nor looks for peers
    /// anywhere else.
    fn open(&self, action: &str, address: &str) -> Result<Session> {
        let mut config = Config::default();
        for (key, value) in &self.settings {
            config.insert_json5(key, value)?;
        }
        config.insert_json5("mode", "'peer'")?;
        config.insert_json5("scouting/multicast/enabled", "false")?;
        config.insert_json5("scouting/gossip/enabled", "false")?;
        config.insert_json5("listen/endpoints", "[]")?;
        config.insert_json5(&format!("{action}/endpoints"), &format!("['tcp/{address}']"))?;
        zenoh::open(config).wait()
    }
}

/// One side's publisher, and its subscriber's channel or callback.
struct Ends<'a> {
    publisher: Option<Publisher<'a>>,
    channel: Option<Subscriber<FifoChannelHandler<Sample>>>,
    inbox: Option<Inbox>,
}

impl Transport for Ends<'_> {
    /// Zenoh has no lossless send that does not wait. It gives up by itself after 5 s.
    #[inline]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        self.publisher.as_ref().ok_or("this side cannot send")?.put(message).wait()?;
        Ok(true)
    }

    fn poll(&mut self, limit: usize, handler: impl FnMut(usize, &[u8])) -> Result<()> {
        self.poll_blocking(limit, Duration::ZERO, handler)
    }

    #[inline]
    fn poll_blocking(
        &mut self,
        limit: usize,
        timeout: Duration,
        mut handler: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        let channel = self.channel.as_ref().ok_or("there is no channel to poll")?;
        let Some(first) = channel.recv_timeout(timeout)? else { return Ok(()) };
        for sample in std::iter::once(first).chain(channel.try_iter()).take(limit.max(1)) {
            handler(0, &sample.payload().to_bytes());
        }
        Ok(())
    }

    fn inbox(&self) -> Option<&Inbox> {
        self.inbox.as_ref()
    }

    fn needs_work(&self) -> bool {
        false
    }
}
