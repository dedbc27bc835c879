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

const KEY: &str = "bench";

/// One way to run Zenoh.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Zenoh {
    pub label: String,
    /// Keys of Zenoh's configuration, each with a JSON5 value.
    pub settings: Vec<(String, String)>,
    /// How many samples the subscriber's channel holds. Without one, it has a callback.
    pub channel: Option<usize>,
}

impl Zenoh {
    pub fn play(&self, role: &Role) -> Result<()> {
        if role.workload().streams() != (1, 0) {
            return Err("Zenoh is set up for one stream, one way".into());
        }
        if role.part() == Part::Source {
            let session = self.open("connect", &role.exchange("")?)?;
            let builder = session.declare_publisher(KEY);
            let publisher = builder.congestion_control(CongestionControl::Block).wait()?;
            while !publisher.matching_status().wait()?.matching() {
                std::thread::sleep(Duration::from_millis(1));
            }
            return role.run(&mut End::Publisher(publisher));
        }
        // Only Zenoh's unstable API tells which port it chose. Nothing else binds in this namespace.
        let address = TcpListener::bind((role.host(), 0))?.local_addr()?.to_string();
        let session = self.open("listen", &address)?;
        let builder = session.declare_subscriber(KEY);
        let mut end = if let Some(capacity) = self.channel {
            End::Channel(builder.with(FifoChannel::new(capacity)).wait()?)
        } else {
            let inbox = Inbox::default();
            let end = End::Callback(inbox.clone());
            let deliver = move |sample: Sample| inbox.deliver(&sample.payload().to_bytes());
            builder.callback(deliver).background().wait()?;
            end
        };
        role.exchange(&address)?;
        role.run(&mut end)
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

enum End<'a> {
    Publisher(Publisher<'a>),
    Channel(Subscriber<FifoChannelHandler<Sample>>),
    Callback(Inbox),
}

impl Transport for End<'_> {
    /// Zenoh has no lossless send that does not wait. It gives up by itself after 5 s.
    #[inline]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        let Self::Publisher(publisher) = self else { return Err("the sink cannot send".into()) };
        publisher.put(message).wait()?;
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
        let Self::Channel(channel) = self else { return Err("there is no channel to poll".into()) };
        let Some(first) = channel.recv_timeout(timeout)? else { return Ok(()) };
        for sample in std::iter::once(first).chain(channel.try_iter()).take(limit.max(1)) {
            handler(0, &sample.payload().to_bytes());
        }
        Ok(())
    }

    fn inbox(&self) -> Option<&Inbox> {
        if let Self::Callback(inbox) = self { Some(inbox) } else { None }
    }

    fn needs_work(&self) -> bool {
        false
    }
}
