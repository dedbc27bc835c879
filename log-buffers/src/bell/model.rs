//! A model of the bell and the barriers, for loom. A lost wake-up shows as a deadlock.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use loom::sync::{Condvar, Mutex};

use crate::sync::fence;

thread_local! {
    /// All of a model's threads run on the OS thread that started the model, so they share this
    /// value.
    static BARRIERS: Cell<Barriers> = const { Cell::new(Barriers::Fences) };
}

/// A count of rings. A waiter that remembers the count sees each later ring as an edge.
#[derive(Clone, Debug, Default)]
pub struct Bell(Arc<(Mutex<u64>, Condvar)>);

impl Bell {
    /// Wakes every waiter.
    pub fn ring(&self) {
        *self.0.0.lock().expect("no ringer panics") += 1;
        self.0.1.notify_all();
    }

    /// How often the bell has rung.
    pub fn rings(&self) -> u64 {
        *self.0.0.lock().expect("no ringer panics")
    }

    /// Sleeps until the bell has rung more than `heard` times, and returns the new count.
    pub fn wait(&self, heard: u64) -> u64 {
        let mut rings = self.0.0.lock().expect("no ringer panics");
        if *rings == heard {
            rings = self.0.1.wait(rings).expect("no ringer panics");
        }
        *rings
    }
}

/// How a model implements the asymmetric barrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Barriers {
    /// Both halves are full fences.
    Fences,
    /// There is no `membarrier`, so only the fences of the careful mode apply.
    Unavailable,
    /// For models in which nobody sleeps. The light half orders nothing, as on a real processor. A
    /// fence after each commit would hide a missing release.
    Unpaired,
}

impl Barriers {
    /// Selects these barriers for the running model, and for writers made from now on.
    pub fn select(self) {
        BARRIERS.set(self);
    }
}

pub(crate) fn light_barrier_works() -> bool {
    BARRIERS.get() != Barriers::Unavailable
}

pub(crate) fn light_barrier() {
    if BARRIERS.get() == Barriers::Fences {
        // ORDER(attention)
        fence(SeqCst);
    }
}

pub(crate) fn heavy_barrier() {
    light_barrier();
}
