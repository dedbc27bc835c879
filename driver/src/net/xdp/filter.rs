//! The XDP program, which decides for each packet whether the driver or the kernel gets it.
//!
//! The driver gets a packet only if it is a whole UDP datagram, without IP options or extension
//! headers, that fits a frame and whose destination is in the map of endpoints. The program is
//! assembled here, so that building the driver needs no BPF compiler. RFC 9669 gives the encoding.

use std::net::IpAddr;

use super::Mac;
use super::bpf::{Instruction, Map};
use super::packet::{ETHERNET, ETHERTYPE, Layout, UDP, V4, V6};
use super::queue::MAX_PACKET;

/// The length of a key in the map of endpoints:
///
/// ```text
/// 0               6           8      10     12                          28
/// | Ethernet address | EtherType | port | zero | IP address, padded with zeros |
/// ```
pub(super) const KEY: usize = 28;
const KEY_TYPE: usize = 6;
const KEY_PORT: usize = 8;
const KEY_ADDRESS: usize = 12;

/// The key that the program looks up for a datagram to this destination.
pub(super) fn key(mac: Mac, ip: IpAddr, port: u16) -> [u8; KEY] {
    let mut key = [0; KEY];
    key[..KEY_TYPE].copy_from_slice(&mac);
    key[KEY_TYPE..KEY_PORT].copy_from_slice(&Layout::of(ip).ethertype.to_be_bytes());
    key[KEY_PORT..][..2].copy_from_slice(&port.to_be_bytes());
    match ip {
        IpAddr::V4(ip) => key[KEY_ADDRESS..][..4].copy_from_slice(&ip.octets()),
        IpAddr::V6(ip) => key[KEY_ADDRESS..].copy_from_slice(&ip.octets()),
    }
    key
}

/// Assembles the program.
///
/// A datagram that has come from a socket over virtual devices has only a partial checksum, and may
/// be a whole run of datagrams (GSO). Only the kernel can tell, so the program leaves such datagrams
/// to the kernel unless it `takes_partial`.
pub(super) fn program(
    endpoints: &Map<KEY>,
    sockets: &Map<4>,
    takes_partial: bool,
) -> Vec<Instruction> {
    let mut code = Assembler::default();
    code.copy(CONTEXT, R1);
    code.load(WORD, PACKET, CONTEXT, DATA);
    code.load(WORD, END, CONTEXT, DATA_END);
    code.require_length(V4.payload());
    (KEY_PORT..KEY)
        .step_by(4)
        .for_each(|at| code.emit(STORE_VALUE | WORD, STACK, 0, on_stack(at), 0));
    code.copy_to_key(WORD, 0, 0);
    code.copy_to_key(HALF, 4, 4);
    code.copy_to_key(HALF, ETHERTYPE, KEY_TYPE);
    code.jump(IF_EQUAL, R0, as_loaded(V6.ethertype), Label::V6);
    code.jump(IF_UNEQUAL, R0, as_loaded(V4.ethertype), Label::Pass);

    // Version 4 with a header of five words, and neither "more fragments" nor a fragment offset.
    code.load(BYTE, R0, PACKET, ETHERNET);
    code.jump(IF_UNEQUAL, R0, 0x45, Label::Pass);
    code.load(HALF, R0, PACKET, ETHERNET + 6);
    code.jump(IF_ANY_BIT, R0, as_loaded(0x3fff), Label::Pass);
    code.datagram(&V4, takes_partial);
    code.jump(ALWAYS, 0, 0, Label::LookUp);

    code.place(Label::V6);
    code.require_length(V6.payload());
    code.datagram(&V6, takes_partial);

    code.place(Label::LookUp);
    code.load_map(R1, endpoints);
    code.copy(R2, STACK);
    code.compute(ADD, R2, on_stack(0).into());
    code.emit(CALL, 0, 0, 0, MAP_LOOKUP_ELEM);
    code.jump(IF_EQUAL, R0, 0, Label::Pass);
    code.load_map(R1, sockets);
    code.load(WORD, R2, CONTEXT, RX_QUEUE_INDEX);
    // This is the verdict for a queue that has no socket.
    code.compute(MOVE, R3, XDP_PASS);
    code.emit(CALL, 0, 0, 0, REDIRECT_MAP);
    code.emit(EXIT, 0, 0, 0, 0);

    code.place(Label::Pass);
    code.compute(MOVE, R0, XDP_PASS);
    code.emit(EXIT, 0, 0, 0, 0);
    code.instructions
}

// Registers. A call takes its arguments from R1 on, and returns its result in R0.
const R0: u8 = 0;
const R1: u8 = 1;
const R2: u8 = 2;
const R3: u8 = 3;
const CONTEXT: u8 = 6;
const PACKET: u8 = 7;
const END: u8 = 8;
const STACK: u8 = 10;

// Opcodes. An operation takes the immediate value, or a register with `FROM_REGISTER`.
const FROM_REGISTER: u8 = 0x08;
const ADD: u8 = 0x07;
const AND: u8 = 0x57;
const SHIFT_RIGHT: u8 = 0x77;
const MOVE: u8 = 0xb7;
const FROM_BIG_ENDIAN: u8 = 0xdc;
const ALWAYS: u8 = 0x05;
const IF_EQUAL: u8 = 0x15;
const IF_GREATER: u8 = 0x25;
const IF_ANY_BIT: u8 = 0x45;
const IF_UNEQUAL: u8 = 0x55;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;
const LOAD_WIDE: u8 = 0x18;
// These three take a size.
const LOAD: u8 = 0x61;
const STORE_VALUE: u8 = 0x62;
const STORE: u8 = 0x63;
const WORD: u8 = 0x00;
const HALF: u8 = 0x08;
const BYTE: u8 = 0x10;

// From linux/bpf.h: the fields of `struct xdp_md`, two helper functions, and other constants.
const DATA: usize = 0;
const DATA_END: usize = 4;
const RX_QUEUE_INDEX: usize = 16;
const MAP_LOOKUP_ELEM: i32 = 1;
const REDIRECT_MAP: i32 = 51;
const PSEUDO_MAP_FD: u8 = 1;
const XDP_PASS: i32 = 2;

/// What a load gives for a field that holds `value` in network order.
fn as_loaded(value: u16) -> i32 {
    value.to_be().into()
}

/// The place of a key's byte, from the top of the stack.
fn on_stack(at: usize) -> i16 {
    at as i16 - KEY as i16
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Label {
    V6,
    LookUp,
    Pass,
}

/// All jumps go forwards.
#[derive(Default)]
struct Assembler {
    instructions: Vec<Instruction>,
    jumps: Vec<(usize, Label)>,
}

impl Assembler {
    /// Passes all but UDP that fits a frame, and completes the key.
    fn datagram(&mut self, layout: &Layout, takes_partial: bool) {
        let udp = layout.udp;
        self.load(BYTE, R0, PACKET, layout.protocol);
        self.jump(IF_UNEQUAL, R0, UDP.into(), Label::Pass);
        self.load(HALF, R0, PACKET, layout.length);
        self.emit(FROM_BIG_ENDIAN, R0, 0, 0, 16);
        self.jump(IF_GREATER, R0, (MAX_PACKET - layout.counted_from) as i32, Label::Pass);
        self.copy_to_key(HALF, udp + 2, KEY_PORT);
        for at in (0..layout.address_length).step_by(4) {
            self.copy_to_key(WORD, udp - layout.address_length + at, KEY_ADDRESS + at);
        }
        if takes_partial {
            return;
        }
        // A partial checksum is the sum of the addresses, the protocol and the length.
        self.compute(MOVE, R1, as_loaded(UDP.into()));
        for at in layout.addresses().step_by(2).chain([udp + 4]) {
            self.load(HALF, R0, PACKET, at);
            self.emit(ADD | FROM_REGISTER, R1, R0, 0, 0);
        }
        for _ in 0..2 {
            self.copy(R0, R1);
            self.compute(SHIFT_RIGHT, R0, 16);
            self.compute(AND, R1, 0xffff);
            self.emit(ADD | FROM_REGISTER, R1, R0, 0, 0);
        }
        self.load(HALF, R0, PACKET, udp + 6);
        self.compare(IF_EQUAL, R0, R1, Label::Pass);
    }

    /// Passes a packet that is shorter than `length`.
    fn require_length(&mut self, length: usize) {
        self.copy(R1, PACKET);
        self.compute(ADD, R1, length as i32);
        self.compare(IF_GREATER, R1, END, Label::Pass);
    }

    /// Leaves the value in R0 too.
    fn copy_to_key(&mut self, size: u8, from: usize, to: usize) {
        self.load(size, R0, PACKET, from);
        self.emit(STORE | size, STACK, R0, on_stack(to), 0);
    }

    fn load(&mut self, size: u8, to: u8, base: u8, offset: usize) {
        self.emit(LOAD | size, to, base, offset as i16, 0);
    }

    fn load_map<const N: usize>(&mut self, to: u8, map: &Map<N>) {
        self.emit(LOAD_WIDE, to, PSEUDO_MAP_FD, 0, map.fd());
        self.emit(0, 0, 0, 0, 0);
    }

    fn copy(&mut self, to: u8, from: u8) {
        self.emit(MOVE | FROM_REGISTER, to, from, 0, 0);
    }

    fn compute(&mut self, operation: u8, register: u8, value: i32) {
        self.emit(operation, register, 0, 0, value);
    }

    fn jump(&mut self, condition: u8, register: u8, value: i32, to: Label) {
        self.jumps.push((self.instructions.len(), to));
        self.emit(condition, register, 0, 0, value);
    }

    fn compare(&mut self, condition: u8, left: u8, right: u8, to: Label) {
        self.jumps.push((self.instructions.len(), to));
        self.emit(condition | FROM_REGISTER, left, right, 0, 0);
    }

    /// Makes the jumps to `label` lead to the next instruction.
    fn place(&mut self, label: Label) {
        for &(at, _) in self.jumps.iter().filter(|&&(_, to)| to == label) {
            self.instructions[at].offset = (self.instructions.len() - at - 1) as i16;
        }
    }

    fn emit(&mut self, code: u8, to: u8, from: u8, offset: i16, immediate: i32) {
        let registers =
            if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
        self.instructions.push(Instruction { code, registers, offset, immediate });
    }
}
