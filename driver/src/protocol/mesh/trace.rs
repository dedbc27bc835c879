//! Following the route to a node.

use std::collections::BTreeMap;
use std::time::Duration;

use super::message::{Body, Timestamp};
use super::network::{Network, Routing};
use crate::protocol::{Context, Event, Time, Token};
use crate::stats::{HopStats, Trace, build};
use crate::topology::NodeId;

const INTERVAL: Duration = Duration::from_millis(200);
const TRIES: u32 = 15;

struct Pending {
    to: NodeId,
    started: Time,
    tries: u32,
}

impl Pending {
    fn due(&self) -> Time {
        self.started + INTERVAL * self.tries
    }
}

/// The traces that await an answer. The conductor bounds their number.
#[derive(Default)]
pub(super) struct Traces(BTreeMap<Token, Pending>);

impl Traces {
    pub fn start(&mut self, token: Token, to: NodeId, now: Time) {
        self.0.insert(token, Pending { to, started: now, tries: 0 });
    }

    pub fn on_traced(
        &mut self,
        from: NodeId,
        asked: Timestamp,
        hops: &[(NodeId, u32)],
        network: &Network,
        cx: &mut Context,
    ) {
        let hop = |&(node, micros): &(NodeId, u32)| {
            build!(HopStats {
                node: network.topology.name_of(node),
                round_trip_ns: u64::from(micros) * 1000,
            })
        };
        self.0.retain(|&token, pending| {
            let answered = pending.to == from
                && asked.incarnation == network.incarnation
                && (pending.started.0..=cx.now.0).contains(&asked.clock);
            if answered {
                let (hops, round_trip_ns) =
                    (hops.iter().map(hop).collect(), cx.now.0 - asked.clock);
                cx.events.push(Event::Traced(token, Some(build!(Trace { hops, round_trip_ns }))));
            }
            !answered
        });
    }

    pub fn poll(&mut self, network: &Network, cx: &mut Context) {
        self.0.retain(|&token, pending| {
            if cx.now < pending.due() {
                return true;
            }
            pending.tries += 1;
            let body = Body::Trace { asked: network.stamp(cx.now), hops: Vec::new() };
            let sent =
                pending.tries <= TRIES && network.send(Routing::Routed, pending.to, body, cx);
            cx.events.extend((!sent).then_some(Event::Traced(token, None)));
            sent
        });
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.0.values().map(Pending::due).min().unwrap_or(Time::NEVER)
    }
}
