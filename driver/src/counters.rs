//! What the driver counts. Every access is Relaxed: the numbers are only reported.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

macro_rules! numbers {
    ($(#[$doc:meta])* $table:ident[$key:ident] { $($(#[$each:meta])* $variant:ident $name:literal,)* }) => {
        #[derive(Clone, Copy, Debug)]
        pub(crate) enum $key { $($(#[$each])* $variant,)* }

        $(#[$doc])*
        #[derive(Debug)]
        pub(crate) struct $table([AtomicU64; [$($name),*].len()]);

        impl Default for $table {
            fn default() -> Self {
                Self(std::array::from_fn(|_| AtomicU64::new(0)))
            }
        }

        impl $table {
            #[inline]
            pub fn add(&self, key: $key, amount: usize) {
                self.0[key as usize].fetch_add(amount as u64, Relaxed);
            }

            /// Each number, with its name in `termline stat`.
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
                [$($name),*].into_iter().zip(self.0.iter().map(|value| value.load(Relaxed)))
            }
        }
    };
}

numbers! {
    /// Totals for the whole driver.
    Counters[Counter] {
        BytesSent "bytes_sent",
        BytesReceived "bytes_received",
        DataSent "data_datagrams_sent",
        ControlSent "control_datagrams_sent",
        DatagramsReceived "datagrams_received",
        /// Sends that the kernel cut into datagrams.
        GsoSends "gso_sends",
        /// Receives that held several datagrams.
        GroReceives "gro_receives",
        /// Times that the kernel turned segmentation down.
        GsoRefusals "gso_refusals",
        /// Sends that found the socket's buffer full.
        ShortSends "short_sends",
        /// Sockets that were opened to give a host a send buffer of its own.
        OverflowSockets "overflow_sockets",
        /// Sockets that were opened again because an address, a device or a route had changed.
        SocketsReopened "sockets_reopened",
        SendErrors "send_errors",
        XdpSent "xdp_datagrams_sent",
        XdpReceived "xdp_datagrams_received",
        /// Datagrams that AF_XDP left to a socket, because their route does not leave by its device.
        XdpOtherRoute "xdp_fallback_route",
        /// The same, because the route or the next hop's address was not known, or was being confirmed.
        XdpUnresolved "xdp_fallback_unresolved",
        /// The same, because their batch had one that was too long for a frame or the path.
        XdpTooLong "xdp_fallback_length",
        XdpBadChecksums "xdp_bad_checksums",
        /// Datagrams that are malformed, misaligned or oversized.
        Invalid "invalid_datagrams",
        OutOfWindow "out_of_window_datagrams",
        /// Datagrams from an address that has no part in the session.
        Stranger "stranger_datagrams",
        /// Times that a peer was followed to another address.
        Migrations "migrations",
        Duplicates "duplicate_datagrams",
        NaksSent "naks_sent",
        NaksReceived "naks_received",
        BytesResent "bytes_resent",
        /// Times that a stream's resends had to wait for their budget.
        ResendsDeferred "resends_deferred",
        AcksPiggybacked "acks_piggybacked",
        /// Bytes that a receiver gave up on, and reported to its subscribers as lost.
        BytesLost "bytes_lost",
        SetupsRefused "setups_refused",
        SendersTimedOut "senders_timed_out",
        ReceiversTimedOut "receivers_timed_out",
        /// Encrypted sessions that have been made.
        Handshakes "handshakes",
        /// Hellos that were ignored because too many came at once.
        HandshakesDeferred "handshakes_deferred",
        /// Handshakes with a key that the other end lacks.
        WrongKey "wrong_key_handshakes",
        /// Datagrams that were altered, or were sealed for an unknown session.
        Unauthentic "unauthentic_datagrams",
        Replayed "replayed_datagrams",
        /// Unencrypted datagrams that were sent to a driver that has keys.
        Plain "plain_datagrams",
        /// Hellos, adverts, exactly-once datagrams and the like.
        MeshSent "mesh_packets_sent",
        /// Datagrams from a neighbour with an id that no circuit has.
        UnknownCircuit "unknown_circuit_datagrams",
        /// Packets for another node that had no route, or had reached their hop limit.
        Unroutable "unroutable_packets",
        LinksLost "links_lost",
        HopsBound "hops_bound",
        HopsBroken "hops_broken",
        BindsRefused "binds_refused",
        CircuitsRebuilt "circuits_rebuilt",
        /// Times that a destination was given a circuit of its own, so as not to hold the others.
        DestinationsSetAside "destinations_set_aside",
        PublishersDied "publishers_died",
        /// Holes that dead publishers left, and that were padded.
        ClaimsRepaired "claims_repaired",
        /// Messages that a queue's receiver held when it died, and that were returned to the queue.
        MessagesRecovered "messages_recovered",
        /// Clients that were cut off for breaking the control protocol.
        ClientsDropped "clients_dropped",
        Errors "errors",
    }
}

numbers! {
    /// The state of one session on the network.
    Gauges[Gauge] {
        RoundTripNs "round_trip_ns",
        /// How far the sender may run ahead.
        Window "window",
        /// The pace in bytes per second, for a sender.
        Rate "rate_limit",
        /// The length of a full datagram, for a sender.
        Mtu "mtu",
        Naks "naks",
        BytesResent "bytes_resent",
        BytesLost "bytes_lost",
        /// Ranges that are missing now, for a receiver.
        Gaps "gaps",
    }
}

impl Gauges {
    #[inline]
    pub fn set(&self, gauge: Gauge, value: u64) {
        self.0[gauge as usize].store(value, Relaxed);
    }
}

/// The state of one path over which a session is received.
#[derive(Debug, Default)]
pub(crate) struct PathGauges {
    datagrams: AtomicU64,
    silent: AtomicBool,
}

impl PathGauges {
    pub fn set(&self, datagrams: u64, silent: bool) {
        self.datagrams.store(datagrams, Relaxed);
        self.silent.store(silent, Relaxed);
    }

    pub fn datagrams(&self) -> u64 {
        self.datagrams.load(Relaxed)
    }

    pub fn is_silent(&self) -> bool {
        self.silent.load(Relaxed)
    }
}

impl Counters {
    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Relaxed)
    }
}
