//! Handing a topic's log to the engine, for the subscribers on other nodes.

use termline_log::Tap;

use super::MTU;
use crate::conductor::node::ROUTE_TIMEOUT;
use crate::conductor::{Context, Refusal, Result};
use crate::net::Direction;
use crate::protocol::LogId;
use crate::protocol::mesh::{MeshCommand, SourceConfig, Subscriber, TopicSource};

/// Starts sending a log from its present end. `expected` subscribers count as receivers at once, so
/// that the publisher of a new log need not wait for the circuits.
pub(in crate::conductor) fn send_topic(
    cx: &mut Context,
    id: LogId,
    subscribers: Vec<Subscriber>,
    run: u64,
    expected: u16,
) -> Result<()> {
    let socket = cx.node()?.socket;
    cx.sockets.check_backlog(Direction::Receive)?;
    let session = cx.sessions.get(id).ok_or_else(|| Refusal::not_found("the log has gone"))?;
    let (given, timeout) = (session.channel.options().mtu, session.channel.options().timeout);
    let log = cx.attach_network(id, socket, Tap::attach)?;
    let (sent, from) = (log.end.log(), log.end.log().tail().position);
    let mtu = given.map_or(MTU, |_| sent.params().max_frame);
    // Without a free slot, the receivers count once they are connected.
    let expected = (expected > 0).then(|| sent.remotes().add(from, expected).ok()).flatten();
    let config = SourceConfig {
        destinations: Vec::new(),
        mtu,
        grows: given.is_none(),
        flow: None,
        unattended: false,
        timeout: timeout.unwrap_or(ROUTE_TIMEOUT),
        topic: Some(TopicSource { subscribers, run, from, expected }),
    };
    cx.tell_mesh(MeshCommand::Send { log, config });
    Ok(())
}
