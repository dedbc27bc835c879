//! The commands of bpf(2) that steering needs. Each object lives as long as its descriptor, so the
//! kernel removes all of them when the process ends.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEM: i32 = 2;
const MAP_DELETE_ELEM: i32 = 3;
const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;

const MAP_TYPE_HASH: u32 = 1;
const MAP_TYPE_XSKMAP: u32 = 17;
const F_NO_PREALLOC: u32 = 1;
const PROG_TYPE_XDP: u32 = 6;
const F_XDP_HAS_FRAGS: u32 = 1 << 5;
const ATTACH_TYPE_XDP: u32 = 37;

/// Where a program runs. The values are the kernel's `XDP_FLAGS_*_MODE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// In the network stack, which works with any device.
    Generic = 1 << 1,
    /// In the device's driver.
    Native = 1 << 2,
}

/// One instruction, as `struct bpf_insn`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Instruction {
    pub code: u8,
    pub registers: u8,
    pub offset: i16,
    pub immediate: i32,
}

/// A map from keys of `KEY` bytes to 32-bit values.
pub(super) struct Map<const KEY: usize>(OwnedFd, PhantomData<[u8; KEY]>);

impl<const KEY: usize> Map<KEY> {
    pub fn hash(capacity: u32) -> io::Result<Self> {
        Self::new(MAP_TYPE_HASH, capacity, F_NO_PREALLOC)
    }

    /// A map from a queue's number to its AF_XDP socket.
    pub fn sockets(capacity: u32) -> io::Result<Self> {
        Self::new(MAP_TYPE_XSKMAP, capacity, 0)
    }

    fn new(kind: u32, capacity: u32, flags: u32) -> io::Result<Self> {
        let attributes = [kind, KEY as u32, size_of::<u32>() as u32, capacity, flags];
        // SAFETY: the attributes hold no pointer, and the command returns a descriptor.
        unsafe { create(MAP_CREATE, &attributes) }.map(|fd| Self(fd, PhantomData))
    }

    pub fn insert(&self, key: &[u8; KEY], value: u32) -> io::Result<()> {
        self.change(MAP_UPDATE_ELEM, key, Some(&value))
    }

    pub fn remove(&self, key: &[u8; KEY]) -> io::Result<()> {
        self.change(MAP_DELETE_ELEM, key, None)
    }

    fn change(&self, command: i32, key: &[u8; KEY], value: Option<&u32>) -> io::Result<()> {
        #[repr(C)]
        struct Attributes([u32; 2], u64, u64);
        let value = value.map_or(0, |value| std::ptr::from_ref(value) as u64);
        let attributes = Attributes([self.fd() as u32, 0], key.as_ptr() as u64, value);
        // SAFETY: the key and the value have the lengths that the map was created with.
        unsafe { bpf(command, &attributes) }.map(drop)
    }

    pub fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// Loads an XDP program that reads no further than a packet's headers.
pub(super) fn load(program: &[Instruction]) -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Attributes {
        kind: u32,
        length: u32,
        instructions: u64,
        licence: u64,
        log_and_version: [u32; 5],
        flags: u32,
        name: [u8; 16],
    }
    let load = |flags| {
        let attributes = Attributes {
            kind: PROG_TYPE_XDP,
            length: program.len() as u32,
            instructions: program.as_ptr() as u64,
            licence: c"MIT OR Apache-2.0".as_ptr() as u64,
            log_and_version: [0; 5],
            flags,
            name: *b"termline\0\0\0\0\0\0\0\0",
        };
        // SAFETY: the pointers are to `program`, with its length, and to a C string. The command
        // returns a descriptor.
        unsafe { create(PROG_LOAD, &attributes) }
    };
    // The flag lets a device with jumbo frames run the program natively. It came with Linux 5.18.
    load(F_XDP_HAS_FRAGS).or_else(|error| match error.raw_os_error() {
        Some(libc::EINVAL) => load(0),
        _ => Err(error),
    })
}

/// Attaches a program to a device, until the returned link is closed. It replaces no other program.
pub(super) fn attach(program: impl AsFd, device: u32, mode: Mode) -> io::Result<OwnedFd> {
    let attributes = [program.as_fd().as_raw_fd() as u32, device, ATTACH_TYPE_XDP, mode as u32];
    // SAFETY: the attributes hold no pointer, and the command returns a descriptor.
    unsafe { create(LINK_CREATE, &attributes) }
}

/// # Safety
/// As for [`bpf`], and `command` must return a new descriptor.
unsafe fn create<T>(command: i32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the caller guarantees both the attributes and that nothing else owns the descriptor.
    unsafe { bpf(command, attributes).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

/// # Safety
/// `attributes` must be the first fields of the command's part of `union bpf_attr`, without padding,
/// and every pointer in it must be valid. The kernel takes the other fields as zero.
unsafe fn bpf<T>(command: i32, attributes: &T) -> io::Result<i32> {
    let attributes = std::ptr::from_ref(attributes);
    // SAFETY: the pointer and the length describe `attributes`, whose contents the caller guarantees.
    match unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size_of::<T>()) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}
