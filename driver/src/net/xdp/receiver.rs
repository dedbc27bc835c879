//! Receiving datagrams from every queue of the device, and telling the program which to take.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use mio::Registry;

use super::device::MAX_ENDPOINTS;
use super::endpoints::{Endpoints, LocalAddresses};
use super::packet::{self, Flaw};
use super::queue::ReceiveQueue;
use super::{Attached, Rings, filter};
use crate::counters::{Counter, Counters};
use crate::epoll::{unwatch, watch};
use crate::net::Socket;
use crate::net::tokens::RINGS;
use crate::protocol::{Peer, SocketId, Time};

/// How long the engine must have been awake before it is worth taking the queues out of the epoll set.
const SETTLING: Duration = Duration::from_millis(1);

pub(in crate::net) struct Receiver {
    attached: Arc<Attached>,
    queues: Vec<ReceiveQueue>,
    pub addresses: LocalAddresses,
    endpoints: Endpoints,
    /// The keys in the program's map.
    steered: BTreeSet<[u8; filter::KEY]>,
    counters: Arc<Counters>,
    /// How many queues, from the first, are in the epoll set. That costs each packet a wake-up call.
    watched: usize,
    /// When the first packet since the engine last slept was received.
    busy_since: Option<Time>,
    /// Whether an error of the rings has been reported.
    failed: bool,
}

impl Receiver {
    pub fn new(rings: Rings, counters: Arc<Counters>) -> Self {
        Self {
            attached: rings.attached,
            queues: rings.receive,
            addresses: LocalAddresses::default(),
            endpoints: Endpoints::default(),
            steered: BTreeSet::new(),
            counters,
            watched: 0,
            busy_since: None,
            failed: false,
        }
    }

    /// Has the program take the datagrams for `sockets`, and no others.
    pub fn steer<'a>(
        &mut self,
        sockets: impl Iterator<Item = (SocketId, &'a Socket)>,
    ) -> io::Result<()> {
        self.endpoints = Endpoints::new(sockets, &self.addresses);
        let keys =
            self.endpoints.all.iter().map(|it| filter::key(self.addresses.mac, it.ip, it.port));
        let (wanted, map) =
            (BTreeSet::from_iter(keys.take(MAX_ENDPOINTS)), &self.attached.endpoints);
        for key in &self.steered - &wanted {
            map.remove(&key)?;
            self.steered.remove(&key);
        }
        for key in &wanted - &self.steered {
            map.insert(&key, 0)?;
            self.steered.insert(key);
        }
        Ok(())
    }

    /// Gives the frames of the last poll back to the kernel. It must come before each poll.
    #[inline]
    pub fn refill(&mut self, problems: &mut Vec<String>) {
        for queue in &mut self.queues {
            if let Err(error) = queue.refill()
                && !std::mem::replace(&mut self.failed, true)
            {
                problems.push(format!("cannot receive through AF_XDP: {error}"));
            }
        }
    }

    /// Passes on the datagrams that wait, and returns how many packets there were.
    #[inline]
    pub fn poll(&mut self, mut on_datagram: impl FnMut((SocketId, Peer), &[u8])) -> usize {
        let (mut packets, mut datagrams, mut bytes) = (0, 0, 0);
        for queue in &mut self.queues {
            packets +=
                queue.poll(|frame| match packet::parse(frame, self.attached.takes_partial) {
                    Ok(datagram) => match self.endpoints.find(datagram.from, datagram.to) {
                        Some(ends) => {
                            on_datagram(ends, datagram.payload);
                            (datagrams, bytes) = (datagrams + 1, bytes + datagram.payload.len());
                        }
                        None => self.counters.add(Counter::Stranger, 1),
                    },
                    Err(Flaw::Malformed) => self.counters.add(Counter::Invalid, 1),
                    Err(Flaw::Checksum) => self.counters.add(Counter::XdpBadChecksums, 1),
                });
        }
        if datagrams > 0 {
            self.counters.add(Counter::BytesReceived, bytes);
            self.counters.add(Counter::DatagramsReceived, datagrams);
            self.counters.add(Counter::XdpReceived, datagrams);
        }
        packets
    }

    /// Notes that packets have come. An engine that stays awake needs no wake-up calls for them.
    #[inline]
    pub fn on_busy(&mut self, now: Time, registry: &Registry) {
        if self.watched > 0 && now - *self.busy_since.get_or_insert(now) > SETTLING {
            self.unwatch(registry);
        }
    }

    pub fn unwatch(&mut self, registry: &Registry) {
        let watched = std::mem::take(&mut self.watched);
        self.queues[..watched].iter().for_each(|queue| unwatch(registry, queue));
    }

    /// Has the next packet wake the engine. Returns whether the engine may sleep.
    pub fn prepare_to_sleep(&mut self, registry: &Registry) -> io::Result<bool> {
        self.busy_since = None;
        while let Some(queue) = self.queues.get(self.watched) {
            watch(registry, queue, RINGS)?;
            self.watched += 1;
        }
        Ok(self.queues.iter().all(ReceiveQueue::is_empty))
    }
}
