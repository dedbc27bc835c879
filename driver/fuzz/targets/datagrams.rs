//! Aeron and mesh datagrams, forged into live transports on a simulated network.
#![no_main]

use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_driver::fuzzing::Rig;
use termline_fuzz::{Change, script, sow, steps};

/// A genuine datagram, which also gives the forgery its sender and its socket.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
struct Model {
    kind: u8,
    age: u8,
    stranger: bool,
}

#[derive(BorshSerialize, BorshDeserialize)]
enum Step {
    Microseconds(u16),
    Seconds(u8),
    Alter(Model, [(u8, Change); 2]),
    AlterEnd(Model, u8, Change),
    Resize(Model, u16),
    Replace(Model, Vec<u8>),
    Restart(u8),
}

fn take(rig: &mut Rig, step: &Step) {
    let mut forge = |model: &Model, alter: &dyn Fn(&mut Vec<u8>)| {
        rig.forge(model.kind, model.age, model.stranger, alter);
    };
    match step {
        Step::Alter(model, changes) => forge(model, &|bytes| {
            changes.iter().for_each(|&(at, change)| change.apply(bytes, at.into()));
        }),
        Step::AlterEnd(model, back, change) => forge(model, &|bytes| {
            let at = bytes.len().saturating_sub((*back).into());
            change.apply(bytes, at);
        }),
        // No UDP datagram is longer.
        Step::Resize(model, length) => forge(model, &|it| it.resize(65507.min(*length).into(), 0)),
        Step::Replace(model, new) => forge(model, &|bytes| bytes.clone_from(new)),
        Step::Microseconds(time) => rig.run_for(Duration::from_micros((*time).into())),
        Step::Seconds(time) => rig.run_for(Duration::from_secs((time % 12).into())),
        Step::Restart(host) => rig.restart(*host),
    }
}

/// For each set-up and kind of datagram: a genuine one in full, and changes to others.
fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for set_up in 0..Rig::SET_UPS {
        for kind in 0..32 {
            let (model, mut genuine) = (Model { kind, age: 0, stranger: false }, Vec::new());
            let mut rig = Rig::new(set_up);
            // A question is answered between two steps.
            (0..2).for_each(|_| take(&mut rig, &Step::Microseconds(6_000)));
            rig.forge(kind, 0, false, |bytes| genuine.clone_from(bytes));
            genuine.truncate(256);
            let steps = [
                Step::Microseconds(6_000),
                Step::Microseconds(6_000),
                Step::Replace(model, genuine),
                Step::Alter(model, [(8, Change::Add(64)), (24, Change::Add(0))]),
                Step::AlterEnd(model, 8, Change::Near(32, 0)),
                Step::Resize(model, 40),
                if kind % 4 == 0 { Step::Restart(kind / 4) } else { Step::Seconds(0) },
            ];
            seeds.push(script(set_up, &steps));
        }
    }
    seeds
}

libfuzzer_sys::fuzz_target!(init: sow(seeds(), "datagrams"), |input: &[u8]| {
    let (set_up, steps) = steps(input, 64);
    let mut rig = Rig::new(set_up);
    steps.iter().for_each(|step| take(&mut rig, step));
    rig.finish();
});
