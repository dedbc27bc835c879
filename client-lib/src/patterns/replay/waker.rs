//! What a replay sleeps on.

use std::sync::Arc;

use crate::stream::watch::{Selector, Watch};
use crate::{Error, Interrupter};

/// A replay's selector, which is made only once the replay has to wait.
pub(crate) struct Waker {
    pub interrupter: Interrupter,
    watch: Option<Arc<Watch>>,
}

impl Waker {
    pub fn new(interrupter: Interrupter) -> Self {
        Self { interrupter, watch: None }
    }

    pub fn watch(&mut self) -> Result<&Arc<Watch>, Error> {
        Ok(match &mut self.watch {
            Some(watch) => watch,
            none => none.insert(Watch::new(Selector::new()?, 0, &self.interrupter)),
        })
    }

    /// Makes the selector readable, if there is one.
    pub fn ring(&self) {
        self.watch.iter().for_each(|watch| watch.selector.ring());
    }

    /// Makes the selector unreadable until its next news.
    pub fn drain(&mut self) -> Result<&Arc<Watch>, Error> {
        let watch = self.watch()?;
        watch.selector.drain(|_| {})?;
        Ok(watch)
    }
}
