//! Waiting on the logs of queues and circuits.

use std::time::Duration;

use termline_log::{Bell, Log};

use crate::stream::wait::{Patience, Step, Waiter};
use crate::{Awaited, Client, Error, Interrupter};

/// Each call must name the same logs.
pub(crate) struct Sleeper {
    spin: Duration,
    interrupter: Interrupter,
    /// Made at the first sleep.
    waiter: Option<Waiter>,
}

impl Sleeper {
    pub fn new(client: &Client) -> Self {
        Self { spin: client.options().spin, interrupter: client.interrupter(), waiter: None }
    }

    #[inline]
    pub fn patience(&self, timeout: Duration) -> Patience {
        Patience::new(timeout, self.spin)
    }

    pub fn interrupt_bell(&self) -> &Bell {
        self.interrupter.bell()
    }

    /// Takes one step of waiting for `awaited`. `arm` asks for the bells of `logs` to ring.
    pub fn wait(
        &mut self,
        patience: &mut Patience,
        awaited: Awaited,
        logs: &[&Log],
        arm: impl FnOnce(),
    ) -> Result<(), Error> {
        self.interrupter.check()?;
        match (patience.next(), &self.waiter) {
            (Step::Retry, _) => {}
            (Step::Arm, _) => arm(),
            (Step::Sleep(limit), Some(waiter)) => waiter.sleep(limit)?,
            (Step::Sleep(_), None) => {
                let bells = logs.iter().filter_map(|log| log.bell());
                self.waiter = Some(Waiter::new(bells.chain([self.interrupter.bell()]))?);
            }
            (Step::Expire, _) => return Err(Error::TimedOut(awaited)),
        }
        Ok(())
    }
}
