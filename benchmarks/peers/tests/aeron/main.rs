//! Termline against Aeron's C driver and client. Every driver is a process of its own, and every
//! test has a network namespace of its own, so this needs root; `./check` sees to that.

#[path = "../../../../driver/tests/support/mod.rs"]
mod support;

/// Makes two tests of each `fn(from: Product, to: Product)`, one for each direction.
macro_rules! both_ways {
    ($($scenario:ident),* $(,)?) => {$(
        mod $scenario {
            use crate::rig::Product::{Aeron, Termline};

            #[test]
            fn to_aeron() {
                super::$scenario(Termline, Aeron);
            }

            #[test]
            fn from_aeron() {
                super::$scenario(Aeron, Termline);
            }
        }
    )*};
}

mod delivery;
mod groups;
mod life_cycle;
mod loss;
mod messages;
mod padding;
mod paths;
mod rig;
mod xdp;
