//! Everything that can be measured.

pub mod aeron;
mod iceoryx;
pub mod ring;
mod tcp;
mod udp;
pub mod zenoh;
pub mod zeromq;

use std::fmt;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use serde::{Deserialize, Serialize};
use termline_benchmarks::termline::Termline;
use termline_benchmarks::{Result, Role, Subject};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Contender {
    Termline(Termline),
    Aeron(aeron::Aeron),
    ZeroMq(zeromq::ZeroMq),
    Zenoh(zenoh::Zenoh),
    Iceoryx,
    Tcp {
        buffered: bool,
    },
    /// The floor for shared memory.
    Ring(ring::Ring),
    /// The floor for UDP.
    RawUdp,
}

impl Subject for Contender {
    fn services(&self) -> usize {
        match self {
            Self::Termline(termline) => termline.services(),
            Self::Aeron(aeron) => aeron.services(),
            _ => 0,
        }
    }

    fn play(&self, role: &Role) -> Result<()> {
        match self {
            Self::Termline(termline) => termline.play(role),
            Self::Aeron(aeron) => aeron.play(role),
            Self::ZeroMq(zeromq) => zeromq.play(role),
            Self::Zenoh(zenoh) => zenoh.play(role),
            Self::Iceoryx => iceoryx::play(role),
            Self::Tcp { buffered } => tcp::play(role, *buffered),
            Self::Ring(ring) => ring.play(role),
            Self::RawUdp => udp::play(role),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Termline(_) => "Termline",
            Self::Aeron(aeron) => return write!(f, "Aeron ({})", aeron.label),
            Self::ZeroMq(zeromq) => return write!(f, "ZeroMQ ({})", zeromq.label),
            Self::Zenoh(zenoh) => return write!(f, "Zenoh ({})", zenoh.label),
            Self::Iceoryx => "iceoryx2",
            Self::Tcp { buffered: false } => "TCP, a write per message",
            Self::Tcp { buffered: true } => "TCP, buffered",
            Self::Ring(ring) => return ring.fmt(f),
            Self::RawUdp => "raw UDP",
        })
    }
}

/// Sleeps until `fd` is readable or `timeout` has passed, which need not be whole milliseconds.
fn await_readable(fd: BorrowedFd<'_>, timeout: Duration) -> Result<()> {
    match poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&timeout.try_into()?)) {
        Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
