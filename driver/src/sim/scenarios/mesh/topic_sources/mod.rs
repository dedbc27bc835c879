//! The source of a topic, whose destinations follow the interest in it. Host 0 publishes.

mod flow_control;
mod members;
mod random;
mod start;

use termline_log::{Log, Tap};

use super::*;
use crate::protocol::mesh::{Subscriber, TopicSource};
use crate::protocol::{LogId, NetworkLog};
use crate::sim::node::CONTROL;

/// About 700 kB a second, for 4 s.
const STEADY: Traffic =
    Traffic { count: 2800, lengths: (1000, 1000), rest: (7, Duration::from_millis(10)) };
const LOSSLESS: bool = true;
const DROPPABLE: bool = false;

/// What the conductor keeps of a topic's publication.
struct Topic {
    id: LogId,
    log: Log,
    traffic: Traffic,
    mtu: usize,
    flow: Option<FlowControl>,
}

impl World {
    /// Opens a publication that writes at once, whoever listens, and then stays open.
    fn open_topic(&mut self, stream: Stream, traffic: Traffic) -> Topic {
        let (id, log) = self.hosts[0].publish_locally(stream.params, traffic);
        (self.publisher(0).receivers, self.publisher(0).open_until) = (0, Time::NEVER);
        Topic { id, log, traffic, mtu: stream.config.mtu / 64 * 64, flow: None }
    }

    /// Starts [`STEADY`] through [`FORK`], and runs it for a while for these subscribers.
    fn run_topic(&mut self, hosts: &[(usize, bool)]) -> Topic {
        let topic = self.open_topic(small(1), STEADY);
        hosts.iter().for_each(|&(host, lossless)| self.listen(&topic, host, lossless));
        self.want(&topic, hosts);
        self.run_for(ms(205));
        topic
    }

    fn listen(&mut self, topic: &Topic, host: usize, lossless: bool) {
        self.subscribe_with(host, 1, topic.traffic, relay_config());
        self.subscriber(host).droppable = !lossless;
    }

    fn listen_from_earliest(&mut self, topic: &Topic, host: usize) {
        self.subscribe_with(
            host,
            1,
            topic.traffic,
            ImageConfig { history: true, ..relay_config() },
        );
    }

    /// Restarts a host's driver, and returns its subscriber.
    fn crash(&mut self, host: usize) -> crate::sim::Subscriber {
        let app = self.hosts[host].subscribers.remove(0);
        self.hosts[host].unsubscribe();
        self.revive(host);
        app
    }

    fn reattach(&mut self, topic: &Topic, host: usize, mut app: crate::sim::Subscriber) {
        self.listen_from_earliest(topic, host);
        app.reattach();
        *self.subscriber(host) = app;
    }

    fn has_source(&self) -> bool {
        !self.hosts[0].logs.is_empty()
    }

    /// Tells the source which hosts want the topic, and starts one if there is none.
    fn want(&mut self, topic: &Topic, hosts: &[(usize, bool)]) {
        let each = hosts.iter().map(|&(host, lossless)| Subscriber { node: id(host), lossless });
        let mut subscribers = Vec::from_iter(each);
        subscribers.sort_by_key(|subscriber| subscriber.node);
        if self.has_source() || hosts.is_empty() {
            return self.tell(0, MeshCommand::Retarget { log: topic.id, subscribers });
        }
        let Topic { id, ref log, mtu, flow, .. } = *topic;
        let (end, from) = (Tap::attach(log.clone()).unwrap(), log.tail().position);
        let is_new = from == log.params().start_position;
        let expected = is_new.then(|| log.remotes().add(from, hosts.len() as u16).unwrap());
        let config = SourceConfig {
            destinations: Vec::new(),
            mtu,
            grows: mtu == 1408,
            flow,
            unattended: true,
            timeout: OUTAGE,
            topic: Some(TopicSource { subscribers, run: 77, from, expected }),
        };
        self.hosts[0].logs.push((id, log.clone()));
        let log = NetworkLog { id, end, gauges: Arc::default() };
        self.tell(0, MeshCommand::Send { log, config });
    }

    fn close_topic(&mut self) {
        self.publisher(0).open_until = Time(0);
    }

    /// How long the publisher takes for the rest of its messages.
    #[track_caller]
    fn time_to_publish(&mut self, topic: &Topic) -> Duration {
        let start = self.now;
        let done = self.run_until(MINUTE, |world| world.publisher(0).sent == topic.traffic.count);
        assert!(done, "{:#?}", self.hosts);
        self.now - start
    }

    /// How long `host` takes to get its next message.
    #[track_caller]
    fn time_to_deliver(&mut self, host: usize) -> Duration {
        let (start, before) = (self.now, self.subscriber(host).delivered);
        let done = self.run_until(MINUTE, |world| world.subscriber(host).delivered > before);
        assert!(done, "{:#?}", self.hosts);
        self.now - start
    }

    /// Closes the publication, and returns the first message and the losses of each of `hosts`.
    #[track_caller]
    fn finish_topic<const N: usize>(&mut self, hosts: [usize; N]) -> [(u64, u64); N] {
        self.close_topic();
        self.finish(MINUTE);
        self.drain();
        hosts.map(|host| {
            let app = self.subscriber(host);
            assert!(app.ends.last() == Some(&EndReason::Closed), "{app:?}");
            (app.first, app.lost)
        })
    }

    /// Runs for `time`, and returns how many notices host 0 has sent, such as Asks.
    fn count_notices(&mut self, time: Duration) -> usize {
        const ROUTED: u8 = 4;
        self.network.overheard = Some(Vec::new());
        self.run_for(time);
        let all = self.network.overheard.take().unwrap().into_iter();
        all.filter(|it| it.from == address(0, MESH))
            .filter(|it| it.bytes.strip_prefix(CONTROL).is_some_and(|rest| rest[0] == ROUTED))
            .count()
    }
}

fn fork() -> World {
    World::mesh(1, &linked(&FORK))
}

/// Short messages that are written at once.
fn few(count: u64) -> Traffic {
    Traffic { lengths: (10, 100), ..Traffic::bulk(count) }
}
