//! Asking the kernel about this host's network, over rtnetlink(7).

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

/// The lengths of a `nlmsghdr`, of the `rtmsg` that follows it, and of an attribute's header.
const HEADER: usize = 16;
pub(super) const ROUTE: usize = 12;
const ATTRIBUTE: usize = 4;
/// The attributes of a reply that lie beyond this are cut off.
const MAX_REPLY: usize = 16 << 10;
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

/// The kernel's answer: a header of the same type as the request's, and attributes.
pub(super) struct Reply<const N: usize> {
    pub header: [u8; N],
    attributes: Vec<u8>,
}

impl<const N: usize> Reply<N> {
    pub fn attribute(&self, kind: u16) -> Option<&[u8]> {
        attribute(&self.attributes, kind)
    }
}

/// Asks for one object. The outer error says that the kernel could not be asked, and the inner one is
/// its refusal.
pub(super) fn ask<const N: usize>(
    kind: u16,
    header: [u8; N],
    attributes: &[(u16, &[u8])],
) -> io::Result<io::Result<Reply<N>>> {
    let flags = libc::NLM_F_REQUEST as u16;
    let mut request =
        [&[0; 4][..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; HEADER - 8], &header]
            .concat();
    for (kind, value) in attributes {
        request.extend(((ATTRIBUTE + value.len()) as u16).to_ne_bytes());
        request.extend(kind.to_ne_bytes());
        request.extend(*value);
        request.resize(request.len().next_multiple_of(4), 0);
    }
    let length = request.len() as u32;
    request[..4].copy_from_slice(&length.to_ne_bytes());

    let (socket, mut reply) = (open()?, [0u8; MAX_REPLY]);
    rustix::net::send(&socket, &request, SendFlags::empty())?;
    // The kernel has queued its reply by the time that the send returns.
    let (length, _) = rustix::net::recv(&socket, &mut reply, RecvFlags::empty())?;
    parse(&reply[..length]).ok_or_else(|| io::Error::other("the kernel's reply is too short"))
}

fn parse<const N: usize>(reply: &[u8]) -> Option<io::Result<Reply<N>>> {
    let (outer, body) = reply.split_first_chunk::<HEADER>()?;
    if i32::from(u16::from_ne_bytes([outer[4], outer[5]])) == libc::NLMSG_ERROR {
        let code = i32::from_ne_bytes(*body.first_chunk()?);
        return Some(Err(io::Error::from_raw_os_error(code.wrapping_neg())));
    }
    let (&header, attributes) = body.split_first_chunk()?;
    Some(Ok(Reply { header, attributes: attributes.into() }))
}

/// The value of the first attribute of this kind in a list.
pub(super) fn attribute(mut list: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let &[l0, l1, k0, k1] = list.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([l0, l1])).max(ATTRIBUTE);
        if u16::from_ne_bytes([k0, k1]) & libc::NLA_TYPE_MASK as u16 == kind {
            return list.get(ATTRIBUTE..length);
        }
        list = list.get(length.next_multiple_of(4)..)?;
    }
}

pub(super) fn family_and_bytes(ip: IpAddr) -> (u8, Vec<u8>) {
    match ip {
        IpAddr::V4(ip) => (libc::AF_INET as u8, ip.octets().into()),
        IpAddr::V6(ip) => (libc::AF_INET6 as u8, ip.octets().into()),
    }
}

/// The index of the device that the route to `to` leaves by, or `None` if the kernel cannot be asked.
pub(super) fn route_device(to: IpAddr) -> Option<io::Result<u32>> {
    let (mut header, (family, address)) = ([0; ROUTE], family_and_bytes(to));
    header[..2].copy_from_slice(&[family, 8 * address.len() as u8]);
    match ask(libc::RTM_GETROUTE, header, &[(libc::RTA_DST, &address)]).ok()? {
        Ok(route) => Some(Ok(u32::from_ne_bytes(*route.attribute(libc::RTA_OIF)?.first_chunk()?))),
        Err(error) => Some(Err(error)),
    }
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
