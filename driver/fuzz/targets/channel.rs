//! What users hand to the command: channel strings, and messages as `lines` or `len32`.
#![no_main]

#[allow(unused, reason = "the command uses the rest")]
#[path = "../../src/cli/format/mod.rs"]
mod format;

use std::io::{self, Read};

use format::{Format, MessageReader, Next};
use termline_client::Channel;
use termline_fuzz::{assert_printable, sow};

const SEEDS: [&str; 11] = [
    "ipc?term-length=64k&max-message=1m&tether=false&alias=a",
    "aeron:ipc?init-term-id=5|term-id=6|term-offset=64|term-length=65536|session-id=-1",
    "udp://host:7000?mtu=8k&linger=250ms&eos=true&ssc=false&so-sndbuf=1m&so-rcvbuf=2m",
    "udp://[ff02::1]:1?nak-delay=1500us|fc=tagged,g:-7/2,t:1s|interface={eth0}:9|ttl=4",
    "udp://239.1.1.1:7000?interface=10.0.0.0/24&fc=min&group=true&gtag=3&rcv-wnd=128k",
    "aeron:udp?control=10.0.0.1:7000|control-mode=dynamic|fc=max|reliable=false|rejoin=true",
    "aeron:udp?control-mode=manual",
    "aeron-spy:aeron:udp?endpoint=[::1%1]:2|interface=[::1]:3/64",
    "relay://a,b?timeout=5s",
    "\x01\x10one\n\ntwo",
    "\x02\x10\x03\0\0\0one\0\0\0\0",
];

fn check_channel(text: &str) {
    let channel = match text.parse::<Channel>() {
        Ok(channel) => channel,
        Err(error) => return assert_printable(error),
    };
    assert_eq!(channel.as_str(), text);
    assert_printable(&channel);
    let options = channel.options();
    assert!(options.term_length.is_none_or(usize::is_power_of_two));
    assert!(options.mtu.is_none_or(|mtu| mtu.is_multiple_of(32) && mtu < 1 << 16));
    for address in options.endpoint.iter().chain(&options.control) {
        assert_eq!(address.to_string().parse().as_ref(), Ok(address));
    }
}

/// Gives at most so many bytes per read.
struct Trickle<'a>(&'a [u8], u64);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(self.1).read(buffer)
    }
}

/// The messages, written out again, must be the input up to its first mistake.
fn check_messages(source: Trickle, format: Format, limit: usize) {
    let (mut input, mut output) = (source.0.to_vec(), Vec::new());
    if format == Format::Lines && input.last().is_some_and(|&last| last != b'\n') {
        input.push(b'\n');
    }
    let mut reader = MessageReader::new(source, format);
    let whole = loop {
        match reader.next(limit) {
            Ok(Next::Message(message)) => {
                assert!(message.len() <= limit);
                format.write(&mut output, message).unwrap();
            }
            Ok(Next::Pending) => {}
            Ok(Next::End) => break true,
            Err(_) => break false,
        }
    };
    assert!(input.starts_with(&output) && whole == (input == output));
}

libfuzzer_sys::fuzz_target!(init: sow(SEEDS, "channel"), |input: &[u8]| {
    match *input {
        [step @ 1..16, limit, ref rest @ ..] => {
            let format = if step % 2 == 1 { Format::Lines } else { Format::Len32 };
            check_messages(Trickle(rest, 1 << (step / 2)), format, limit.into());
        }
        _ => check_channel(&String::from_utf8_lossy(input)),
    }
});
