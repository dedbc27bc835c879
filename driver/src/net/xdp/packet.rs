//! UDP datagrams in Ethernet frames, over IPv4 (RFC 791) and IPv6 (RFC 8200).

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use internet_checksum::{Checksum, checksum};

use super::Mac;

/// The offset of the EtherType, and the length of an Ethernet header.
pub(super) const ETHERTYPE: usize = 12;
pub(super) const ETHERNET: usize = 14;
/// UDP's protocol number, and the length of its header.
pub(super) const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
/// Ethernet's shortest frame, which not every device pads to by itself.
const MIN_FRAME: usize = 60;
const V4_CHECKSUM: usize = ETHERNET + 10;
const DONT_FRAGMENT: u16 = 0x4000;

/// Where a version of IP has its fields, counted from the start of the frame.
pub(super) struct Layout {
    pub ethertype: u16,
    pub protocol: usize,
    hop_limit: usize,
    /// The length field, and the first byte that it counts.
    pub length: usize,
    pub counted_from: usize,
    pub address_length: usize,
    /// The UDP header, which follows the source and the destination address.
    pub udp: usize,
}

pub(super) const V4: Layout = Layout {
    ethertype: 0x0800,
    protocol: ETHERNET + 9,
    hop_limit: ETHERNET + 8,
    length: ETHERNET + 2,
    counted_from: ETHERNET,
    address_length: 4,
    udp: ETHERNET + 20,
};

pub(super) const V6: Layout = Layout {
    ethertype: 0x86dd,
    protocol: ETHERNET + 6,
    hop_limit: ETHERNET + 7,
    length: ETHERNET + 4,
    counted_from: ETHERNET + 40,
    address_length: 16,
    udp: ETHERNET + 40,
};

impl Layout {
    pub fn of(ip: IpAddr) -> &'static Self {
        if ip.is_ipv4() { &V4 } else { &V6 }
    }

    pub const fn payload(&self) -> usize {
        self.udp + UDP_HEADER
    }

    pub fn addresses(&self) -> Range<usize> {
        self.udp - 2 * self.address_length..self.udp
    }

    /// The sum of the pseudo-header: the addresses, the protocol and the UDP length.
    #[inline]
    fn pseudo_header(&self, frame: &[u8]) -> Checksum {
        let mut sum = Checksum::new();
        sum.add_bytes(&frame[self.addresses()]);
        sum.add_bytes(&[0, UDP, frame[self.udp + 4], frame[self.udp + 5]]);
        sum
    }
}

/// The headers of every datagram to one peer, without their lengths and checksums.
#[derive(Clone, Copy)]
pub(crate) struct Headers {
    bytes: [u8; V6.payload()],
    layout: &'static Layout,
}

impl Headers {
    /// Returns `None` if the addresses are of different families.
    pub(super) fn new(
        from: (Mac, SocketAddr),
        to: (Mac, SocketAddr),
        hop_limit: u8,
    ) -> Option<Self> {
        let (mut bytes, layout) = ([0; V6.payload()], Layout::of(to.1.ip()));
        let addresses = match (from.1.ip(), to.1.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                bytes[ETHERNET] = 0x45;
                // A datagram that cannot be fragmented needs no identification (RFC 6864).
                put(&mut bytes, ETHERNET + 6, DONT_FRAGMENT);
                [from.octets(), to.octets()].concat()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                bytes[ETHERNET] = 0x60;
                [from.octets(), to.octets()].concat()
            }
            _ => return None,
        };
        bytes[..ETHERTYPE].copy_from_slice([to.0, from.0].as_flattened());
        put(&mut bytes, ETHERTYPE, layout.ethertype);
        (bytes[layout.protocol], bytes[layout.hop_limit]) = (UDP, hop_limit);
        bytes[layout.addresses()].copy_from_slice(&addresses);
        put(&mut bytes, layout.udp, from.1.port());
        put(&mut bytes, layout.udp + 2, to.1.port());
        Some(Self { bytes, layout })
    }

    /// Writes a datagram that consists of `parts` into `frame`, which must have room for it. Returns
    /// the length of the frame.
    #[inline]
    pub(super) fn write<'a>(
        &self,
        frame: &mut [u8],
        parts: impl Iterator<Item = &'a [u8]>,
    ) -> usize {
        let layout = self.layout;
        // The zeros after IPv4's headers pad a short frame.
        frame[..self.bytes.len()].copy_from_slice(&self.bytes);
        let mut end = layout.payload();
        for part in parts {
            frame[end..][..part.len()].copy_from_slice(part);
            end += part.len();
        }
        put(frame, layout.length, (end - layout.counted_from) as u16);
        put(frame, layout.udp + 4, (end - layout.udp) as u16);
        if layout.ethertype == V4.ethertype {
            let sum = checksum(&frame[ETHERNET..V4.udp]);
            put(frame, V4_CHECKSUM, u16::from_be_bytes(sum));
        }
        let mut sum = layout.pseudo_header(frame);
        sum.add_bytes(&frame[layout.udp..end]);
        // Zero would mean that there is no checksum.
        let sum = Some(u16::from_be_bytes(sum.checksum())).filter(|&sum| sum != 0);
        put(frame, layout.udp + 6, sum.unwrap_or(0xffff));
        end.max(MIN_FRAME)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Datagram<'a> {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: &'a [u8],
}

/// Why a frame was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    Malformed,
    Checksum,
}

/// Checks a frame as the kernel would, and finds its datagram. With `takes_partial`, a checksum that
/// the sender has left for a device to complete is good enough.
#[inline]
pub(super) fn parse(frame: &[u8], takes_partial: bool) -> Result<Datagram<'_>, Flaw> {
    let require = |holds: bool| if holds { Ok(()) } else { Err(Flaw::Malformed) };
    require(frame.len() >= V4.payload())?;
    let is_v4 = get(frame, ETHERTYPE) == V4.ethertype;
    let layout = if is_v4 { &V4 } else { &V6 };
    require(match is_v4 {
        true => frame[ETHERNET] == 0x45 && get(frame, ETHERNET + 6) & 0x3fff == 0,
        false => get(frame, ETHERTYPE) == V6.ethertype && frame[ETHERNET] >> 4 == 6,
    })?;
    let ip_end = layout.counted_from + usize::from(get(frame, layout.length));
    require(frame[layout.protocol] == UDP && (layout.payload()..=frame.len()).contains(&ip_end))?;
    let end = layout.udp + usize::from(get(frame, layout.udp + 4));
    require((layout.payload()..=ip_end).contains(&end))?;

    let (stated, mut sum) = (get(frame, layout.udp + 6), layout.pseudo_header(frame));
    let intact = match stated {
        0 => is_v4,
        _ if takes_partial && stated == !u16::from_be_bytes(sum.checksum()) => true,
        _ => {
            sum.add_bytes(&frame[layout.udp..end]);
            sum.checksum() == [0; 2]
        }
    };
    if !intact || (is_v4 && checksum(&frame[ETHERNET..V4.udp]) != [0; 2]) {
        return Err(Flaw::Checksum);
    }

    let address = |at: usize, port: usize| {
        let ip = match is_v4 {
            true => IpAddr::from(bytes_at::<4>(frame, at)),
            false => IpAddr::from(bytes_at::<16>(frame, at)),
        };
        SocketAddr::new(ip, get(frame, port))
    };
    let from = address(layout.addresses().start, layout.udp);
    let to = address(layout.udp - layout.address_length, layout.udp + 2);
    require(can_be_remote(from.ip()))?;
    Ok(Datagram { from, to, payload: &frame[layout.payload()..end] })
}

/// Whether another host can have this address.
fn can_be_remote(ip: IpAddr) -> bool {
    let special = match ip {
        IpAddr::V4(ip) => ip.is_broadcast(),
        IpAddr::V6(ip) => ip.to_ipv4_mapped().is_some(),
    };
    !(special || ip.is_loopback() || ip.is_multicast() || ip.is_unspecified())
}

#[inline]
fn bytes_at<const N: usize>(frame: &[u8], at: usize) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&frame[at..at + N]);
    bytes
}

#[inline]
fn get(frame: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(bytes_at(frame, at))
}

#[inline]
fn put(frame: &mut [u8], at: usize, value: u16) {
    frame[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// A source and a destination of one family.
    fn ends() -> impl Strategy<Value = [SocketAddr; 2]> {
        let v4 = any::<[[u8; 4]; 2]>().prop_map(|pair| pair.map(IpAddr::from));
        let v6 = any::<[[u8; 16]; 2]>().prop_map(|pair| pair.map(IpAddr::from));
        let ips = prop_oneof![v4, v6].prop_filter("a remote source", |ips| can_be_remote(ips[0]));
        (ips, any::<[u16; 2]>()).prop_map(|(ips, ports)| [0, 1].map(|n| (ips[n], ports[n]).into()))
    }

    fn frame([from, to]: [SocketAddr; 2], parts: &[Vec<u8>]) -> Vec<u8> {
        let headers = Headers::new(([2; 6], from), ([4; 6], to), 64).unwrap();
        let mut frame = vec![0xaa; 2048];
        let length = headers.write(&mut frame, parts.iter().map(|part| &part[..]));
        frame[..length].into()
    }

    /// The ones' complement sum, worked out the slow way.
    fn sum(bytes: &[u8]) -> u16 {
        let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
        ((bytes.chunks(2).map(word).sum::<u64>() - 1) % 0xffff + 1) as u16
    }

    fn pseudo_header(frame: &[u8], layout: &Layout) -> Vec<u8> {
        [&frame[layout.addresses()], &[0, UDP], &frame[layout.udp + 4..][..2]].concat()
    }

    proptest! {
        #[test]
        fn what_is_written_has_right_checksums_and_is_read_back(
            ends in ends(),
            parts in vec(vec(any::<u8>(), 0..500), 0..4),
        ) {
            let (frame, payload) = (frame(ends, &parts), parts.concat());
            let layout = Layout::of(ends[0].ip());
            let (datagram, padding) = frame[layout.udp..].split_at(UDP_HEADER + payload.len());
            prop_assert_eq!(sum(&[&pseudo_header(&frame, layout), datagram].concat()), 0xffff);
            prop_assert!(ends[0].is_ipv6() || sum(&frame[ETHERNET..V4.udp]) == 0xffff);
            prop_assert!(frame.len() >= MIN_FRAME && padding.iter().all(|&byte| byte == 0));
            let expected = Datagram { from: ends[0], to: ends[1], payload: &payload };
            prop_assert_eq!(parse(&frame, false), Ok(expected));
        }

        #[test]
        fn a_flipped_bit_or_a_cut_never_changes_what_is_read(
            ends in ends(),
            payload in vec(any::<u8>(), 0..100),
            (at, bit) in (any::<prop::sample::Index>(), 0..8u8),
        ) {
            let whole = frame(ends, &[payload]);
            let (mut flipped, at) = (whole.clone(), at.index(whole.len()));
            flipped[at] ^= 1u8 << bit;
            // A changed length moves the end of what is summed, so the sum can be right by chance.
            let length = Layout::of(ends[0].ip()).udp + 4;
            prop_assume!(!(length..length + 2).contains(&at));
            for damaged in [&flipped[..], &whole[..at]] {
                let read = parse(damaged, false);
                prop_assert!(read.is_err() || read == parse(&whole, false));
            }
        }

        #[test]
        fn no_frame_causes_a_panic(
            ends in ends(),
            changes in vec((0..V6.payload(), prop_oneof![0..64u8, any::<u8>()]), 0..6),
            length in 0..140usize,
            takes_partial: bool,
        ) {
            let mut frame = frame(ends, &[vec![7; 40]]);
            changes.into_iter().for_each(|(at, byte)| frame[at] = byte);
            frame.resize(length, 0);
            if let Ok(datagram) = parse(&frame, takes_partial) {
                prop_assert!(datagram.payload.len() + V4.payload() <= length);
            }
        }

        #[test]
        fn a_partial_checksum_needs_leave_and_only_ipv4_may_have_none(ends in ends()) {
            let (mut frame, layout) = (frame(ends, &[vec![7; 40]]), Layout::of(ends[0].ip()));
            let partial = sum(&pseudo_header(&frame, layout));
            prop_assume!(partial != get(&frame, layout.udp + 6));
            put(&mut frame, layout.udp + 6, partial);
            prop_assert!(parse(&frame, true).is_ok());
            prop_assert_eq!(parse(&frame, false), Err(Flaw::Checksum));
            put(&mut frame, layout.udp + 6, 0);
            prop_assert_eq!(parse(&frame, true).is_ok(), ends[0].is_ipv4());
        }
    }

    #[test]
    fn a_source_that_no_other_host_can_have_is_refused() {
        let v4 = ["127.0.0.1:1", "0.0.0.0:1", "224.0.0.1:1", "255.255.255.255:1"];
        let v6 = ["[::1]:1", "[::]:1", "[ff02::1]:1", "[::ffff:192.0.2.1]:1"];
        for (sources, to) in [(v4, "192.0.2.2:2"), (v6, "[2001:db8::2]:2")] {
            for from in sources {
                let frame = frame([from, to].map(|it| it.parse().unwrap()), &[]);
                assert_eq!(parse(&frame, false), Err(Flaw::Malformed), "{from}");
            }
        }
    }
}
