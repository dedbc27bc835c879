//! Hosts that run the first release, as far as their peers can tell: they neither offer nor hear of
//! slices. `driver/tests/release` has the real one.

use crate::protocol::wire::{self, Frame, Rttm};

/// A datagram to or from such a host, without the flags that the first release does not know.
pub fn downgrade(datagram: &[u8]) -> Option<Vec<u8>> {
    match wire::parse(datagram)? {
        Frame::Status(mut status) => {
            let report = status.report.as_mut()?;
            (report.slices, report.rests, report.roster) = (false, false, Default::default());
            Some(status.encode().to_vec())
        }
        Frame::Setup(mut setup) => {
            let hello = setup.hello.as_mut()?;
            (hello.counts_buffer, hello.proves, hello.rests) = (false, false, false);
            Some(setup.encode().to_vec())
        }
        Frame::Rttm(rttm) if !rttm.request => Some(Rttm { proof: None, ..rttm }.encode().to_vec()),
        _ => None,
    }
}

/// Whether such a host would ignore this datagram: a NAK that does not name whole frames.
pub fn ignores(datagram: &[u8]) -> bool {
    // The first range's offset and length are at 20 and 24, and any others follow from 36 on.
    let others = (36..datagram.len()).step_by(12).flat_map(|range| [range + 4, range + 8]);
    let mut fields = [20, 24].into_iter().chain(others).filter_map(|at| datagram.get(at));
    matches!(wire::parse(datagram), Some(Frame::Nak(_))) && fields.any(|low| low % 32 != 0)
}
