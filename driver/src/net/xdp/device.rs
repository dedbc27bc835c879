//! Finding a network device, and attaching to it in the best mode that it has.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use super::bpf::{self, Map, Mode};
use super::queue::{self, QueueSocket, ReceiveQueue, SendQueue};
use super::{Mac, cannot, filter};
use crate::net::{netlink, sys};

/// The most pairs of an address and a port that are received through AF_XDP.
pub(super) const MAX_ENDPOINTS: usize = 16_384;
/// The length of `struct ifinfomsg`.
const LINK: usize = 16;

/// An Ethernet device, as it was when it was looked up.
#[derive(Clone, Debug)]
pub(crate) struct Device {
    pub index: u32,
    pub mac: Mac,
    pub up: bool,
    /// How many queues it receives on.
    pub queues: u32,
    is_veth: bool,
}

/// The program and the sockets on a device. They stay there until this is dropped.
pub(crate) struct Attached {
    pub index: u32,
    /// Whether datagrams with partial checksums are received.
    pub(super) takes_partial: bool,
    pub(super) endpoints: Map<{ filter::KEY }>,
    mode: Mode,
    // Drop order: the program goes before the sockets that it redirects to.
    _link: OwnedFd,
    sockets: Vec<Arc<QueueSocket>>,
}

/// The engine's end of an attached device.
pub(crate) struct Rings {
    pub attached: Arc<Attached>,
    pub(super) receive: Vec<ReceiveQueue>,
    pub(super) send: Option<SendQueue>,
}

impl Device {
    pub fn find(name: &str) -> io::Result<Self> {
        let missing =
            || io::Error::new(ErrorKind::NotFound, "there is no such device; `ip link` lists them");
        if name.is_empty() || name.len() >= libc::IFNAMSIZ || name.contains('\0') {
            return Err(missing());
        }
        let terminated = [name.as_bytes(), &[0]].concat();
        let reply = netlink::ask(libc::RTM_GETLINK, [0; LINK], &[(libc::IFLA_IFNAME, &terminated)]);
        let reply = reply.and_then(|reply| reply).map_err(|error| match error.raw_os_error() {
            Some(libc::ENODEV) => missing(),
            _ => cannot("look the device up")(error),
        })?;
        let [_, _, k0, k1, i0, i1, i2, i3, f0, f1, f2, f3, ..] = reply.header;
        let mac = reply.attribute(libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok());
        let Some(mac) = mac.filter(|_| u16::from_ne_bytes([k0, k1]) == libc::ARPHRD_ETHER) else {
            return Err(io::Error::other("it is not an Ethernet device; name one that is"));
        };
        let info = reply.attribute(libc::IFLA_LINKINFO).unwrap_or_default();
        Ok(Self {
            index: u32::from_ne_bytes([i0, i1, i2, i3]),
            mac,
            up: u32::from_ne_bytes([f0, f1, f2, f3]) & libc::IFF_UP as u32 != 0,
            queues: sys::receive_queues(name).map_err(cannot("count its queues"))?,
            is_veth: netlink::attribute(info, libc::IFLA_INFO_KIND) == Some(b"veth\0"),
        })
    }

    /// Fails with [`ErrorKind::ResourceBusy`] if another program has the device or one of its queues.
    pub fn attach(&self) -> io::Result<Rings> {
        self.try_to_attach().map_err(|error| {
            let (kind, remedy) = match error.kind() {
                ErrorKind::ResourceBusy | ErrorKind::AlreadyExists => (
                    ErrorKind::ResourceBusy,
                    "another driver or XDP program has the device; stop it, or name another device",
                ),
                kind @ ErrorKind::PermissionDenied => (
                    kind,
                    "it takes CAP_BPF outside any user namespace, CAP_PERFMON too on older kernels, \
                     and a sandbox that allows bpf(2)",
                ),
                kind => (kind, "it takes Linux 5.9 or later, and a sandbox that allows AF_XDP"),
            };
            io::Error::new(kind, format!("{error}; {remedy}"))
        })
    }

    fn try_to_attach(&self) -> io::Result<Rings> {
        let endpoints = Map::hash(MAX_ENDPOINTS as u32).map_err(cannot("create a BPF map"))?;
        let by_queue = Map::sockets(self.queues).map_err(cannot("create a BPF map"))?;
        let link_in = |mode| -> io::Result<_> {
            // A native program on a veth makes its peer cut runs up, and no wire can damage what a
            // socket has sent over it.
            let takes_partial = self.is_veth && mode == Mode::Native;
            let program = bpf::load(&filter::program(&endpoints, &by_queue, takes_partial));
            let link = bpf::attach(program.map_err(cannot("load the program"))?, self.index, mode);
            Ok((link.map_err(cannot("attach the program"))?, mode, takes_partial))
        };
        // Devices refuse the native mode with all kinds of errors, but one that is in use may have it
        // once it is free.
        let (link, mode, takes_partial) = match link_in(Mode::Native) {
            Err(error) if error.kind() != ErrorKind::ResourceBusy => {
                tracing::debug!("AF_XDP falls back to the generic mode: {error}");
                link_in(Mode::Generic)?
            }
            outcome => outcome?,
        };

        let (mut receive, mut send) = (Vec::new(), None);
        for number in 0..self.queues {
            let (incoming, outgoing) =
                queue::open(self.index, (number, self.queues), mode == Mode::Native)?;
            let fd = incoming.as_fd().as_raw_fd();
            by_queue.insert(&number.to_ne_bytes(), fd as u32).map_err(cannot("fill a BPF map"))?;
            send = send.or(outgoing);
            receive.push(incoming);
        }
        let sockets = receive.iter().map(|queue| Arc::clone(&queue.socket)).collect();
        let attached =
            Attached { index: self.index, takes_partial, endpoints, mode, _link: link, sockets };
        Ok(Rings { attached: Arc::new(attached), receive, send })
    }
}

impl Attached {
    /// `zero-copy`, `native` or `generic`.
    pub fn mode(&self) -> &'static str {
        match self.mode {
            Mode::Native if self.sockets.iter().all(|socket| socket.zero_copy) => "zero-copy",
            Mode::Native => "native",
            Mode::Generic => "generic",
        }
    }

    pub fn queues(&self) -> usize {
        self.sockets.len()
    }

    /// How many packets the kernel has dropped because the engine was behind.
    pub fn dropped(&self) -> io::Result<u64> {
        self.sockets.iter().map(|socket| socket.dropped()).sum()
    }

    /// Whether this still covers all of `device`.
    pub fn covers(&self, device: &Device) -> bool {
        (self.index, self.queues()) == (device.index, device.queues as usize)
            && !self.sockets.iter().any(|socket| socket.was_unbound())
    }
}
