//! An AF_XDP socket on one queue of a device, and the frames that it shares with the kernel.
//!
//! A frame belongs to one side at a time. It goes to the kernel in the fill or the transmit ring, and
//! comes back in the receive or the completion ring.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use memmap2::{MmapOptions, MmapRaw};
use rustix::io::Errno;
use rustix::net::xdp::{
    self, SocketAddrXdp, SocketAddrXdpFlags, XdpOptionsFlags, XdpUmemReg, XdpUmemRegFlags,
};
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use super::cannot;
use super::ring::{Consumer, Descriptor, Place, Producer};

const FRAME: usize = 2048;
/// The longest packet in a frame. The kernel keeps 256 bytes in front of one that it receives.
pub(super) const MAX_PACKET: usize = FRAME - 256;
/// The frames for sending, which only the first queue has.
const SEND_FRAMES: usize = 1024;
/// The kernel's `TX_BATCH_SIZE`.
const COPY_BATCH: usize = 32;

/// How many frames each of a device's queues has for receiving. 4,096 hold a default window of full
/// datagrams. With many queues the memory counts for more, and the load is spread.
fn receive_frames(queues: u32) -> usize {
    if queues <= 4 { 4096 } else { 2048 }
}

/// How many bytes the sockets of a device with this many queues lock in memory.
pub(super) fn locked_memory(queues: u32) -> u64 {
    ((queues as usize * receive_frames(queues) + SEND_FRAMES) * FRAME) as u64
}

/// The socket and its frames. Those for receiving come first.
pub(super) struct QueueSocket {
    fd: OwnedFd,
    memory: MmapRaw,
    pub zero_copy: bool,
}

/// Opens the socket for `queue`, which is one of a device's `queues`. If the program is `native`, the
/// kernel chooses zero-copy where the device has it.
pub(super) fn open(
    device: u32,
    (queue, queues): (u32, u32),
    native: bool,
) -> io::Result<(ReceiveQueue, Option<SendQueue>)> {
    let (receiving, sends) = (receive_frames(queues), queue == 0);
    let frames = receiving + if sends { SEND_FRAMES } else { 0 };
    let fd =
        rustix::net::socket_with(AddressFamily::XDP, SocketType::RAW, SocketFlags::CLOEXEC, None)
            .map_err(cannot("open an AF_XDP socket"))?;
    let memory = register_frames(fd.as_fd(), frames)
        .map_err(cannot("lock the frames in memory, which takes CAP_IPC_LOCK or `ulimit -l`"))?;
    let (received, mut fill, sending) =
        map_rings(fd.as_fd(), receiving, sends).map_err(cannot("set up the rings"))?;
    let addresses = |frames: Range<usize>| frames.map(|frame| (frame * FRAME) as u64);
    addresses(0..receiving).for_each(|address| fill.push(address));
    fill.publish();

    let mut flags = SocketAddrXdpFlags::XDP_USE_NEED_WAKEUP;
    flags.set(SocketAddrXdpFlags::XDP_COPY, !native);
    rustix::net::bind(&fd, &SocketAddrXdp::new(flags, device, queue))
        .map_err(cannot(&format!("bind to queue {queue}")))?;
    let options = sockopt::xdp_options(&fd).map_err(cannot("read the socket's mode"))?;
    let zero_copy = options.contains(XdpOptionsFlags::XDP_OPTIONS_ZEROCOPY);

    let socket = Arc::new(QueueSocket { fd, memory, zero_copy });
    let send = sending.map(|(outgoing, completed)| {
        let free = addresses(receiving..frames).collect();
        SendQueue { socket: Arc::clone(&socket), outgoing, completed, free }
    });
    let taken = Vec::with_capacity(ReceiveQueue::BATCH);
    Ok((ReceiveQueue { socket, received, fill, taken }, send))
}

fn register_frames(socket: BorrowedFd, frames: usize) -> io::Result<MmapRaw> {
    let memory = MmapRaw::from(MmapOptions::new().len(frames * FRAME).map_anon()?);
    let region = XdpUmemReg {
        addr: memory.as_mut_ptr() as u64,
        len: memory.len() as u64,
        chunk_size: FRAME as u32,
        headroom: 0,
        flags: XdpUmemRegFlags::empty(),
        tx_metadata_len: 0,
    };
    sockopt::set_xdp_umem_reg(socket, region)?;
    Ok(memory)
}

/// The transmit and the completion ring.
type SendRings = (Producer<Descriptor>, Consumer<u64>);

/// Returns the receive ring, the fill ring, and the rings for sending.
fn map_rings(
    socket: BorrowedFd,
    receiving: usize,
    sends: bool,
) -> io::Result<(Consumer<Descriptor>, Producer<u64>, Option<SendRings>)> {
    // The kernel reports late what it has taken from the fill ring, so that ring has room to spare.
    let filling = 2 * receiving;
    sockopt::set_xdp_umem_fill_ring_size(socket, filling as u32)?;
    sockopt::set_xdp_rx_ring_size(socket, receiving as u32)?;
    sockopt::set_xdp_umem_completion_ring_size(socket, SEND_FRAMES as u32)?;
    let all = sockopt::xdp_mmap_offsets(socket)?;
    let place = |page, offsets, capacity| Place { socket, page, offsets, capacity };
    let received = Consumer::map(place(xdp::XDP_PGOFF_RX_RING, all.rx, receiving))?;
    let fill = Producer::map(place(xdp::XDP_UMEM_PGOFF_FILL_RING, all.fr, filling))?;
    if !sends {
        return Ok((received, fill, None));
    }
    sockopt::set_xdp_tx_ring_size(socket, SEND_FRAMES as u32)?;
    // In copy mode, packets that the device has yet to send are charged to this buffer.
    sockopt::set_socket_send_buffer_size(socket, SEND_FRAMES * FRAME)?;
    let outgoing = Producer::map(place(xdp::XDP_PGOFF_TX_RING, all.tx, SEND_FRAMES))?;
    let completed = Consumer::map(place(xdp::XDP_UMEM_PGOFF_COMPLETION_RING, all.cr, SEND_FRAMES))?;
    Ok((received, fill, Some((outgoing, completed))))
}

impl QueueSocket {
    /// The bytes at `address`, which the kernel or a list of frames has given.
    #[inline]
    fn bytes(&self, address: u64, length: usize) -> *mut [u8] {
        let start = address as usize;
        assert!(start < self.memory.len() && start % FRAME + length <= FRAME, "outside a frame");
        std::ptr::slice_from_raw_parts_mut(self.memory.as_mut_ptr().wrapping_add(start), length)
    }

    /// How many packets the kernel has dropped for want of a frame.
    pub fn dropped(&self) -> io::Result<u64> {
        let statistics = sockopt::xdp_statistics(&self.fd)?;
        Ok(statistics.rx_dropped + statistics.rx_ring_full.unwrap_or(0))
    }

    /// Whether the kernel has unbound the socket because its device went away. It says so only once.
    pub fn was_unbound(&self) -> bool {
        sockopt::socket_error(&self.fd) != Ok(Ok(()))
    }
}

pub(super) struct ReceiveQueue {
    pub socket: Arc<QueueSocket>,
    received: Consumer<Descriptor>,
    fill: Producer<u64>,
    /// The frames of the last batch. They go back at the next poll, when a reply has been sent.
    taken: Vec<u64>,
}

impl ReceiveQueue {
    /// The most packets of one poll.
    const BATCH: usize = 256;

    pub fn is_empty(&self) -> bool {
        self.received.is_empty()
    }

    /// Lends each waiting packet to `on_packet`, and returns how many there were.
    #[inline]
    pub fn poll(&mut self, mut on_packet: impl FnMut(&[u8])) -> usize {
        while self.taken.len() < Self::BATCH
            && let Some(Descriptor { address, length, .. }) = self.received.pop()
        {
            // SAFETY: the kernel has handed this frame over, and gets it back only in `refill`.
            on_packet(unsafe { &*self.socket.bytes(address, length as usize) });
            self.taken.push(address - address % FRAME as u64);
        }
        self.taken.len()
    }

    /// Gives the frames of the last poll back to the kernel.
    #[inline]
    pub fn refill(&mut self) -> io::Result<()> {
        if !self.taken.is_empty() {
            self.received.release();
            self.taken.drain(..).for_each(|frame| self.fill.push(frame));
            self.fill.publish();
        }
        // Only a device that receives straight into the frames stops when it has run out of them.
        if self.socket.zero_copy && self.fill.needs_wakeup() {
            match rustix::net::recv(&self.socket.fd, &mut [0u8; 0], RecvFlags::DONTWAIT) {
                // The conductor reports a device that is down or gone.
                Ok(_) | Err(Errno::AGAIN | Errno::BUSY | Errno::NETDOWN | Errno::NXIO) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

impl AsFd for ReceiveQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.fd.as_fd()
    }
}

pub(super) struct SendQueue {
    socket: Arc<QueueSocket>,
    outgoing: Producer<Descriptor>,
    completed: Consumer<u64>,
    /// The last to be freed is used first, as it is still in the cache.
    free: Vec<u64>,
}

impl SendQueue {
    /// Queues the packet that `write` puts in a frame and gives the length of. Returns false if there
    /// is no free frame.
    #[inline]
    pub fn push(&mut self, write: impl FnOnce(&mut [u8]) -> usize) -> bool {
        if self.free.is_empty() {
            self.reclaim();
        }
        let Some(address) = self.free.pop() else { return false };
        // SAFETY: a free frame is in no ring, so nothing else accesses it.
        let length = write(unsafe { &mut *self.socket.bytes(address, MAX_PACKET) }) as u32;
        self.outgoing.push(Descriptor { address, length, options: 0 });
        true
    }

    /// Has the kernel send what is queued. Returns how many packets the device dropped.
    #[inline]
    pub fn flush(&mut self) -> io::Result<usize> {
        self.outgoing.publish();
        let (mut waiting, mut dropped) = (self.outgoing.waiting(), 0);
        // In copy mode, a call sends at most `COPY_BATCH` packets, and ends at the first that is dropped.
        // Older kernels then do not show what they have taken.
        let mut blind_calls = waiting as usize / COPY_BATCH + 1;
        while waiting > 0 && self.outgoing.needs_wakeup() {
            match rustix::net::send(&self.socket.fd, &[], SendFlags::DONTWAIT) {
                Ok(_) | Err(Errno::AGAIN | Errno::NOBUFS | Errno::INTR) => {}
                Err(Errno::BUSY) => dropped += usize::from(!self.socket.zero_copy),
                Err(error) => return Err(error.into()),
            }
            let before = std::mem::replace(&mut waiting, self.outgoing.waiting());
            blind_calls -= usize::from(waiting == before);
            if self.socket.zero_copy || blind_calls == 0 {
                break;
            }
        }
        self.reclaim();
        Ok(dropped)
    }

    /// Whether packets are queued that the kernel has yet to take.
    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.outgoing.waiting() > 0
    }

    #[inline]
    fn reclaim(&mut self) {
        self.free.extend(std::iter::from_fn(|| self.completed.pop()));
        self.completed.release();
    }
}
