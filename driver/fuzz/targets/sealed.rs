//! Handshakes and sealed datagrams, forged into an encrypted link.
#![no_main]

use termline_driver::fuzzing::forge_sealed;
use termline_fuzz::{script, sow, steps};

/// A plain copy of each of the first datagrams, to either end.
fn seeds() -> impl Iterator<Item = Vec<u8>> {
    (0..24u8).map(|choice| script(0, &[(choice, None::<u16>, vec![0u8; 64])]))
}

libfuzzer_sys::fuzz_target!(init: sow(seeds(), "sealed"), |input: &[u8]| {
    forge_sealed(&steps(input, 32).1);
});
