//! Asking the kernel about this host's network, over rtnetlink(7).

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

/// The lengths of a `nlmsghdr`, of the `rtmsg` that follows it, and of an attribute's header.
const HEADER: usize = 16;
const ROUTE: usize = 12;
const ATTRIBUTE: usize = 4;
/// The most notices that are read in one go.
const MAX_NOTICES: usize = 4096;

fn open() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    // The default protocol is NETLINK_ROUTE.
    Ok(rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None)?)
}

/// A socket that becomes readable when a device, an address, a route or a routing rule changes.
pub(crate) struct ChangeNotices(OwnedFd);

impl ChangeNotices {
    pub fn subscribe() -> io::Result<Self> {
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
        ];
        let socket = open()?;
        let mask = groups.into_iter().map(|group| 1u32 << (group - 1)).sum();
        rustix::net::bind(&socket, &SocketAddrNetlink::new(0, mask))?;
        Ok(Self(socket))
    }

    /// Discards the notices that have come, and returns whether that was all of them.
    pub fn discard(&self) -> io::Result<bool> {
        for _ in 0..MAX_NOTICES {
            match rustix::net::recv(&self.0, &mut [0u8; 1], RecvFlags::empty()) {
                // ENOBUFS says that the kernel has dropped notices. Nobody would have read them.
                Ok(_) | Err(Errno::NOBUFS | Errno::INTR) => {}
                Err(Errno::AGAIN) => return Ok(true),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(false)
    }
}

impl AsFd for ChangeNotices {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The index of the device that the route to `to` leaves by, or `None` if the kernel cannot be asked.
pub(super) fn route_device(to: IpAddr) -> Option<io::Result<u32>> {
    let (family, address) = match to {
        IpAddr::V4(ip) => (libc::AF_INET, ip.octets().to_vec()),
        IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().to_vec()),
    };
    let attribute = ATTRIBUTE + address.len();
    let request = [
        &((HEADER + ROUTE + attribute) as u32).to_ne_bytes()[..],
        &libc::RTM_GETROUTE.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; HEADER - 8],
        &[family as u8, 8 * address.len() as u8],
        &[0; ROUTE - 2],
        &(attribute as u16).to_ne_bytes(),
        &libc::RTA_DST.to_ne_bytes(),
        &address,
    ];
    let (socket, mut reply) = (open().ok()?, [0u8; 1024]);
    rustix::net::send(&socket, &request.concat(), SendFlags::empty()).ok()?;
    // The kernel has queued its reply by the time that the send returns.
    let (length, _) = rustix::net::recv(&socket, &mut reply, RecvFlags::empty()).ok()?;
    device_in(&reply[..length])
}

fn device_in(reply: &[u8]) -> Option<io::Result<u32>> {
    let short = |at: usize| Some(u16::from_ne_bytes(*reply.get(at..)?.first_chunk()?));
    let int = |at: usize| Some(i32::from_ne_bytes(*reply.get(at..)?.first_chunk()?));
    if i32::from(short(4)?) == libc::NLMSG_ERROR {
        return Some(Err(io::Error::from_raw_os_error(int(HEADER)?.wrapping_neg())));
    }
    let mut at = HEADER + ROUTE;
    while short(at + 2)? != libc::RTA_OIF {
        at += usize::from(short(at)?).max(ATTRIBUTE).next_multiple_of(4);
    }
    Some(Ok(int(at + ATTRIBUTE)? as u32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_route_to_loopback_leaves_by_the_loopback_device() {
        let device = route_device([127, 0, 0, 1].into()).unwrap().unwrap();
        assert_eq!(device, crate::net::device_index("lo").unwrap());
    }
}
