//! The system calls and C structures that no crate in use wraps: `sendmmsg`, `recvmmsg`, their
//! control messages, a few socket options, and a question to ethtool.

use std::io;
use std::mem::{MaybeUninit, size_of};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd};

use libc::{c_int, cmsghdr, in_pktinfo, in6_pktinfo, mmsghdr, sockaddr_in, sockaddr_in6};

pub(super) fn set_option(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
    value: c_int,
) -> io::Result<()> {
    let (fd, length) = (socket.as_fd().as_raw_fd(), size_of::<c_int>() as libc::socklen_t);
    // SAFETY: the pointer and the length describe `value`, which outlives the call.
    check(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), length) }).map(drop)
}

/// How many bytes the kernel is charging a socket for the datagrams that wait in it.
pub(super) fn receive_charge(socket: impl AsFd) -> io::Result<usize> {
    // It is the first of the option's fields, and the kernel writes only as many as there is room for.
    let (mut charge, mut length) = (0u32, size_of::<u32>() as libc::socklen_t);
    let (fd, out) = (socket.as_fd().as_raw_fd(), (&raw mut charge).cast());
    // SAFETY: the pointer and the length describe `charge`, which outlives the call.
    check(unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, out, &mut length) })?;
    Ok(charge as usize)
}

/// How many queues a device receives on. A device that does not say has one.
pub(super) fn receive_queues(device: &str) -> io::Result<u32> {
    const ETHTOOL_GCHANNELS: u32 = 0x3c;
    // `struct ethtool_channels`: the command, four limits, and the counts of the receiving, sending,
    // other and combined channels.
    let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: `ifreq` consists of integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { MaybeUninit::zeroed().assume_init() };
    let name = request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut();
    name.zip(device.bytes()).for_each(|(to, byte)| *to = byte as _);
    request.ifr_ifru.ifru_data = channels.as_mut_ptr().cast();
    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    // SAFETY: the request has a terminated name, and points to the structure that the command fills.
    match check(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
    }) {
        Ok(_) => Ok(channels[5].saturating_add(channels[8]).max(1)),
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(1),
        Err(error) => Err(error),
    }
}

/// The process at the other end of a Unix socket, unless it is in another PID namespace.
pub(crate) fn peer_pid(socket: impl AsFd) -> Option<u32> {
    let mut credentials = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let (fd, mut length) =
        (socket.as_fd().as_raw_fd(), size_of::<libc::ucred>() as libc::socklen_t);
    let out = (&raw mut credentials).cast();
    // SAFETY: the pointer and the length describe `credentials`, which outlives the call.
    check(unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, out, &mut length) })
        .ok()?;
    u32::try_from(credentials.pid).ok().filter(|&pid| pid != 0)
}

/// # Safety
/// Every pointer in `messages` must be valid for reading what its length says.
pub(super) unsafe fn send_many(socket: impl AsFd, messages: &mut [mmsghdr]) -> io::Result<usize> {
    let fd = socket.as_fd().as_raw_fd();
    // SAFETY: the slice is a valid array, and the caller guarantees the pointers in it.
    check(unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), messages.len() as _, 0) })
}

/// # Safety
/// Every pointer in `messages` must be valid for writing what its length says.
pub(super) unsafe fn receive_many(
    socket: impl AsFd,
    messages: &mut [mmsghdr],
) -> io::Result<usize> {
    let (fd, no_timeout) = (socket.as_fd().as_raw_fd(), std::ptr::null_mut());
    // SAFETY: the slice is a valid array, and the caller guarantees the pointers in it.
    check(unsafe { libc::recvmmsg(fd, messages.as_mut_ptr(), messages.len() as _, 0, no_timeout) })
}

#[inline]
pub(super) fn receive_one(
    socket: impl AsFd,
    buffer: &mut [u8],
    from: &mut RawAddress,
) -> io::Result<usize> {
    let (fd, mut name_length) = (socket.as_fd().as_raw_fd(), from.0.len() as libc::socklen_t);
    let (bytes, name) = (buffer.as_mut_ptr().cast(), from.0.as_mut_ptr().cast());
    // SAFETY: the pointers and lengths describe `buffer` and `from`.
    check(unsafe { libc::recvfrom(fd, bytes, buffer.len(), 0, name, &mut name_length) } as c_int)
}

fn check(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

pub(super) fn empty_message() -> mmsghdr {
    // SAFETY: `mmsghdr` consists of integers and raw pointers, for which zero is valid.
    unsafe { MaybeUninit::zeroed().assume_init() }
}

/// A `sockaddr` of either family. An IPv4 address uses only the first bytes.
#[derive(Clone, Copy)]
#[repr(C, align(4))]
pub(super) struct RawAddress(pub [u8; size_of::<sockaddr_in6>()]);

impl RawAddress {
    pub const EMPTY: Self = Self([0; size_of::<sockaddr_in6>()]);

    /// Encodes `address` for the kernel, and returns the encoded length too.
    pub fn of(address: SocketAddr) -> (Self, usize) {
        let mut name = Self::EMPTY;
        let (family, length) = match address {
            SocketAddr::V4(v4) => {
                name.0[4..8].copy_from_slice(&v4.ip().octets());
                (libc::AF_INET, size_of::<sockaddr_in>())
            }
            SocketAddr::V6(v6) => {
                name.0[8..24].copy_from_slice(&v6.ip().octets());
                name.0[24..28].copy_from_slice(&v6.scope_id().to_ne_bytes());
                (libc::AF_INET6, size_of::<sockaddr_in6>())
            }
        };
        name.0[..2].copy_from_slice(&(family as u16).to_ne_bytes());
        name.0[2..4].copy_from_slice(&address.port().to_be_bytes());
        (name, length)
    }

    pub fn address(&self) -> SocketAddr {
        let port = u16::from_be_bytes(bytes_at(&self.0, 2));
        if c_int::from(u16::from_ne_bytes(bytes_at(&self.0, 0))) == libc::AF_INET {
            return (Ipv4Addr::from(bytes_at::<4>(&self.0, 4)), port).into();
        }
        let scope = u32::from_ne_bytes(bytes_at(&self.0, 24));
        SocketAddrV6::new(bytes_at::<16>(&self.0, 8).into(), port, 0, scope).into()
    }
}

fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|i| bytes[at + i])
}

/// A header is a `size_t` length, then the level and the type; data follows, padded to 8 bytes.
const CMSG_HEADER: usize = 16;
const _: () = assert!(size_of::<cmsghdr>() == CMSG_HEADER && size_of::<usize>() == 8);

/// The control messages of one datagram: a segment size and a local address.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(super) struct Cmsgs {
    pub bytes: [u8; 96],
    pub length: usize,
}

impl Cmsgs {
    pub const EMPTY: Self = Self { bytes: [0; 96], length: 0 };

    fn push(&mut self, level: c_int, kind: c_int, data: &[u8]) {
        let (at, length) = (&mut self.bytes[self.length..], CMSG_HEADER + data.len());
        at[..8].copy_from_slice(&length.to_ne_bytes());
        at[8..12].copy_from_slice(&level.to_ne_bytes());
        at[12..16].copy_from_slice(&kind.to_ne_bytes());
        at[CMSG_HEADER..length].copy_from_slice(data);
        self.length += length.next_multiple_of(8);
    }

    pub fn push_segment_size(&mut self, size: usize) {
        self.push(libc::SOL_UDP, libc::UDP_SEGMENT, &(size as u16).to_ne_bytes());
    }

    pub fn push_source(&mut self, source: IpAddr) {
        let mut info = [0; size_of::<in6_pktinfo>()];
        match source {
            IpAddr::V4(ip) => {
                info[4..8].copy_from_slice(&ip.octets());
                self.push(libc::IPPROTO_IP, libc::IP_PKTINFO, &info[..size_of::<in_pktinfo>()]);
            }
            IpAddr::V6(ip) => {
                info[..16].copy_from_slice(&ip.octets());
                self.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &info);
            }
        }
    }

    /// Parses the `length` bytes that the kernel wrote. Returns the length of each datagram if
    /// several were coalesced, and the local address that they were sent to.
    pub fn read(&self, length: usize) -> (Option<usize>, Option<IpAddr>) {
        let (mut stride, mut local) = (None, None);
        let mut rest = &self.bytes[..length.min(self.bytes.len())];
        while rest.len() >= CMSG_HEADER {
            let length = usize::from_ne_bytes(bytes_at(rest, 0));
            let what = [8, 12].map(|at| c_int::from_ne_bytes(bytes_at(rest, at)));
            let Some(data) = rest.get(CMSG_HEADER..length) else { break };
            match (what, data.len()) {
                ([libc::SOL_UDP, libc::UDP_GRO], 4..) => {
                    stride = usize::try_from(c_int::from_ne_bytes(bytes_at(data, 0))).ok();
                }
                ([libc::IPPROTO_IP, libc::IP_PKTINFO], 8..) => {
                    local = Some(Ipv4Addr::from(bytes_at::<4>(data, 4)).into());
                }
                ([libc::IPPROTO_IPV6, libc::IPV6_PKTINFO], 16..) => {
                    local = Some(Ipv6Addr::from(bytes_at::<16>(data, 0)).into());
                }
                _ => {}
            }
            rest = rest.get(length.next_multiple_of(8)..).unwrap_or_default();
        }
        (stride.filter(|&stride| stride > 0), local)
    }
}
