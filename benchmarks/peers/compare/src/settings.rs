//! The peers' settings that are tried for each kind of row. The best is then measured, or without
//! an audition the first.

use std::time::Duration;

use termline_benchmarks::Part;

use crate::contenders::Contender;
use crate::contenders::aeron::{Aeron, Drivers};
use crate::contenders::ring::Ring;
use crate::contenders::zenoh::Zenoh;
use crate::contenders::zeromq::ZeroMq;

const STEPPED: Drivers = Drivers::Stepped(Part::Source);
const PRE_TOUCHED: &str = "TERM_BUFFER_SPARSE_FILE=false CLIENT_PRE_TOUCH_MAPPED_MEMORY=true";
const WIDE: &str = "RCV_INITIAL_WINDOW_LENGTH=2m SOCKET_SO_RCVBUF=4m SOCKET_SO_SNDBUF=4m";
const BATCHED: &str = "NETWORK_PUBLICATION_MAX_MESSAGES_PER_SEND=16 SENDER_IO_VECTOR_CAPACITY=16 \
                       RECEIVER_IO_VECTOR_CAPACITY=16";

fn aeron(label: String, udp: bool, drivers: Drivers, settings: &str) -> Aeron {
    let pairs = settings.split_whitespace().filter_map(|pair| pair.split_once('='));
    let settings = pairs.map(|(name, value)| (name.into(), value.into())).collect();
    Aeron { label, udp, shared: false, drivers, settings, nap: None }
}

pub fn ipc(shared: bool) -> Vec<Contender> {
    let sink = Drivers::Stepped(Part::Sink);
    let ways = [
        ("own process", Drivers::Standalone, "64m"),
        ("own process", Drivers::Standalone, "16m"),
        ("own process", Drivers::Standalone, "1m"),
        ("stepped by the publisher", STEPPED, "4m"),
        ("stepped by the subscriber", sink, "4m"),
        ("stepped by the subscriber", sink, "1m"),
    ];
    let way = |(place, drivers, term): (&str, Drivers, &str)| {
        let mode = if drivers == Drivers::Standalone { "SHARED" } else { "INVOKER" };
        let settings = format!(
            "{PRE_TOUCHED} THREADING_MODE={mode} IPC_TERM_BUFFER_LENGTH={term} IPC_MTU_LENGTH=65504"
        );
        Contender::Aeron(Aeron {
            shared,
            ..aeron(format!("{place}, {term} terms"), false, drivers, &settings)
        })
    };
    ways.map(way).into()
}

fn udp(label: &str, drivers: Drivers, settings: &str) -> Contender {
    Contender::Aeron(aeron(
        label.into(),
        true,
        drivers,
        &format!("{PRE_TOUCHED} TERM_BUFFER_LENGTH=8m MTU_LENGTH=1472 {settings}"),
    ))
}

pub fn udp_stepped() -> Vec<Contender> {
    vec![
        udp("stepped, batches of 16", STEPPED, &format!("THREADING_MODE=INVOKER {WIDE} {BATCHED}")),
        udp("stepped", STEPPED, &format!("THREADING_MODE=INVOKER {WIDE}")),
    ]
}

fn udp_standalone() -> Vec<Contender> {
    let way = |mode: &str, idle: &str| {
        let idles = ["SHARED", "SHAREDNETWORK", "SENDER", "RECEIVER"]
            .map(|agent| format!("{agent}_IDLE_STRATEGY={idle}"));
        let settings = format!("THREADING_MODE={mode} {WIDE} {BATCHED} {}", idles.join(" "));
        udp(&format!("{}, {idle}", mode.to_lowercase()), Drivers::Standalone, &settings)
    };
    vec![
        way("SHARED", "backoff"),
        way("SHARED", "yield"),
        way("SHARED_NETWORK", "backoff"),
        way("DEDICATED", "backoff"),
    ]
}

pub fn udp_any() -> Vec<Contender> {
    [udp_stepped(), udp_standalone()].concat()
}

/// Aeron ignores NAKs for 10 ms after a resend, which can be shortened.
pub fn udp_lossy() -> Vec<Contender> {
    let way = |window: &str, linger: &str| {
        let settings = format!(
            "THREADING_MODE=INVOKER {WIDE} {BATCHED} RCV_INITIAL_WINDOW_LENGTH={window} RETRANSMIT_UNICAST_LINGER={linger}"
        );
        udp(&format!("stepped, {window} window, {linger} resend linger"), STEPPED, &settings)
    };
    vec![way("2m", "10ms"), way("2m", "100us"), way("2m", "10us"), way("128k", "50us")]
}

/// For the shaped link: datagrams as long as its MTU allows, and windows that fit its queue, overrun
/// it, or adapt to it.
pub fn udp_shaped() -> Vec<Contender> {
    const CUBIC: &str = "CONGESTIONCONTROL_SUPPLIER=cubic CUBICCONGESTIONCONTROL_MEASURERTT=true";
    let way = |window: &str, (label, more): (&str, &str)| {
        let settings = format!(
            "THREADING_MODE=INVOKER {WIDE} {BATCHED} RCV_INITIAL_WINDOW_LENGTH={window} {more}"
        );
        udp(&format!("stepped, {window} window{label}"), STEPPED, &settings)
    };
    let (fixed, cubic) = (("", ""), (", cubic", CUBIC));
    vec![way("192k", fixed), way("64k", fixed), way("2m", fixed), way("2m", cubic)]
}

/// Standalone drivers as they come.
pub fn defaults(udp: bool) -> Contender {
    Contender::Aeron(aeron("defaults".into(), udp, Drivers::Standalone, ""))
}

/// The same over UDP, with each way for the applications to wait.
pub fn defaults_waiting() -> Vec<Contender> {
    let napping = Aeron {
        nap: Some(Duration::from_micros(20)),
        ..aeron("defaults, clients napping".into(), true, Drivers::Standalone, "")
    };
    vec![defaults(true), Contender::Aeron(napping)]
}

/// ZeroMQ counts its queues in messages, so these high-water marks follow from their mean size. A
/// longer queue would let the sender do much of a turn's work during the warm-up.
pub fn zeromq(mean_size: usize) -> Vec<Contender> {
    // A queued message takes at least its 64-byte `zmq_msg_t`.
    let holding = |bytes: usize| (bytes / mean_size.max(64)).max(2) as i32;
    let way = |(high_water_mark, socket_buffer): (i32, Option<i32>)| {
        let buffers =
            socket_buffer.map_or(String::new(), |size| format!(", {}m buffers", size >> 20));
        let label = format!("high-water mark {high_water_mark}{buffers}");
        Contender::ZeroMq(ZeroMq { label, high_water_mark, socket_buffer })
    };
    let (long, short) = (holding(8 << 20), holding(1 << 20));
    let default = holding(32 << 20).min(1000);
    [(long, None), (long, Some(4 << 20)), (short, None), (default, None)].map(way).into()
}

/// Batching is on in all, with Zenoh's longest batches, as it is by default.
pub fn zenoh() -> Vec<Contender> {
    // Without priorities there is one queue to serve. It can hold at most 16 batches.
    const DEEP: [(&str, &str); 3] = [
        ("transport/unicast/qos/enabled", "false"),
        ("transport/link/tx/queue/size/data", "16"),
        ("transport/link/rx/buffer_size", "16777216"),
    ];
    const BUFFERS: [(&str, &str); 2] =
        [("transport/link/tcp/so_sndbuf", "4194304"), ("transport/link/tcp/so_rcvbuf", "4194304")];
    let way = |label: &str, settings: &[(&str, &str)], channel| {
        let settings = settings.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        Contender::Zenoh(Zenoh { label: label.into(), settings, channel, express: false })
    };
    vec![
        way("callback, deep queues", &DEEP, None),
        way("callback, deep queues, 4m buffers", &[&DEEP[..], &BUFFERS].concat(), None),
        way("callback", &[], None),
        way("channel, deep queues", &DEEP, Some(256)),
    ]
}

/// For round trips, which the application's own thread must answer.
pub fn zenoh_paced() -> Vec<Contender> {
    const LOW_LATENCY: [(&str, &str); 2] =
        [("transport/unicast/qos/enabled", "false"), ("transport/unicast/lowlatency", "true")];
    let way = |label: &str, settings: &[(&str, &str)], express| {
        let settings = settings.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        Contender::Zenoh(Zenoh { label: label.into(), settings, channel: Some(4096), express })
    };
    vec![
        way("express", &[], true),
        way("low latency", &LOW_LATENCY, true),
        way("batching", &[], false),
    ]
}

/// Which size is fastest depends on the processor's caches.
pub fn rings() -> Vec<Contender> {
    [1 << 16, 1 << 15, 1 << 17].map(|slots| Contender::Ring(Ring { slots })).into()
}
