//! Aeron's C driver and client.

use std::net::UdpSocket;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use rusteron_client::{AeronExclusivePublication, AeronOfferError, AeronPublication};
use serde::{Deserialize, Serialize};
use termline_benchmarks::{Part, Result, Role, Transport};
use termline_peers::aeron::{Client, Driver, Subscription};

/// The client's conductor only keeps it alive, so it is stepped once in this many steps.
const STEPS_PER_CONDUCTOR_STEP: u32 = 1024;

/// One way to run Aeron.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Aeron {
    pub label: String,
    pub udp: bool,
    pub shared: bool,
    pub drivers: Drivers,
    /// `AERON_*` variables, without that prefix.
    pub settings: Vec<(String, String)>,
    /// Aeron cannot block, so a waiting side sleeps this long between polls, or spins.
    pub nap: Option<Duration>,
}

/// Where the drivers run. Over IPC there is one, and over UDP one for each side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Drivers {
    /// In processes of their own.
    Standalone,
    /// In the measuring threads: over IPC, in that of the given side.
    Stepped(Part),
}

impl Aeron {
    pub fn services(&self) -> usize {
        if self.drivers == Drivers::Standalone { 1 + usize::from(self.udp) } else { 0 }
    }

    pub fn play(&self, role: &Role) -> Result<()> {
        for (name, value) in &self.settings {
            // SAFETY: the only other thread reads the runner's pipe, and never the environment.
            unsafe { std::env::set_var(format!("AERON_{name}"), value) };
        }
        let dir = self.dir(role);
        if let Part::Service(_) = role.part() {
            return serve(dir, role);
        }
        let steps =
            matches!(self.drivers, Drivers::Stepped(side) if self.udp || side == role.part());
        let own = steps.then(|| Client::stepping(Driver::start(&dir, |_| Ok(()))?)).transpose()?;
        // This also tells a side without a driver that the other's is there.
        let address = UdpSocket::bind((role.host(), 0))?.local_addr()?.to_string();
        let theirs = role.exchange(&address)?;
        let client = own.map_or_else(|| Client::connect(&dir), Ok)?;

        let channel = |at: &str| {
            if self.udp { format!("aeron:udp?endpoint={at}") } else { "aeron:ipc".into() }
        };
        let (outgoing, incoming) = role.streams();
        let (ours, others) = if role.part() == Part::Source { (1, 2) } else { (2, 1) };
        let subscribe = |stream| client.subscribe(&channel(&address), stream);
        let subscriptions =
            (others..).step_by(2).take(incoming).map(subscribe).collect::<anyhow::Result<_>>()?;
        let (streams, channel) = ((ours..).step_by(2).take(outgoing), channel(&theirs));
        if self.shared {
            let publications = streams.map(|stream| client.publish_shared(&channel, stream));
            self.run(role, &client, publications.collect::<anyhow::Result<_>>()?, subscriptions)
        } else {
            let publications = streams.map(|stream| client.publish(&channel, stream));
            self.run(role, &client, publications.collect::<anyhow::Result<_>>()?, subscriptions)
        }
    }

    fn dir(&self, role: &Role) -> PathBuf {
        let index = match role.part() {
            Part::Service(index) => index,
            side => usize::from(side == Part::Sink && self.udp),
        };
        role.dir().join(format!("aeron-{index}"))
    }

    fn run<P: Offer>(
        &self,
        role: &Role,
        client: &Client,
        publications: Vec<P>,
        subscriptions: Vec<Subscription>,
    ) -> Result<()> {
        while !publications.iter().all(P::is_connected)
            || !subscriptions.iter().all(|s| s.inner().is_connected())
        {
            client.do_work()?;
            thread::sleep(Duration::from_micros(100));
        }
        let assemble =
            self.udp && role.workload().max_size() > 1376 || role.workload().max_size() > 65472;
        role.run(&mut Streams {
            client,
            publications,
            subscriptions,
            assemble,
            nap: self.nap,
            steps: 0,
        })
    }
}

fn serve(dir: PathBuf, role: &Role) -> Result<()> {
    let (started, running) = std::sync::mpsc::channel();
    // It runs until the process exits, and the runner removes its directory.
    thread::spawn(move || -> anyhow::Result<()> {
        let driver = Driver::start(&dir, |_| Ok(()))?;
        driver.do_work()?;
        started.send(())?;
        loop {
            driver.idle(driver.do_work()?);
        }
    });
    running.recv().map_err(|_| "Aeron's driver did not start")?;
    role.serve()
}

trait Offer {
    fn offer(&self, message: &[u8]) -> std::result::Result<i64, AeronOfferError>;
    fn is_connected(&self) -> bool;
}

macro_rules! offer {
    ($($publication:ty),*) => {$(
        impl Offer for $publication {
            #[inline]
            fn offer(&self, message: &[u8]) -> std::result::Result<i64, AeronOfferError> {
                <$publication>::offer(self, message)
            }

            fn is_connected(&self) -> bool {
                <$publication>::is_connected(self)
            }
        }
    )*};
}
offer!(AeronPublication, AeronExclusivePublication);

struct Streams<'a, P> {
    client: &'a Client,
    publications: Vec<P>,
    subscriptions: Vec<Subscription>,
    /// Whether messages come in fragments. If not, the assembler is spared.
    assemble: bool,
    nap: Option<Duration>,
    steps: u32,
}

impl<P: Offer> Transport for Streams<'_, P> {
    #[inline(always)]
    fn try_send(&mut self, stream: usize, message: &[u8]) -> Result<bool> {
        match self.publications[stream].offer(message) {
            Ok(_) => Ok(true),
            Err(AeronOfferError::BackPressured | AeronOfferError::AdminAction) => Ok(false),
            Err(error) => Err(format!("Aeron refused an offer: {error:?}").into()),
        }
    }

    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        for (stream, subscription) in self.subscriptions.iter_mut().enumerate() {
            if self.assemble {
                subscription.poll(limit, |message| handler(stream, message))?;
            } else {
                let polled =
                    subscription.inner().poll_fn(|message, _| handler(stream, message), limit);
                polled.map_err(|error| error.to_string())?;
            }
        }
        Ok(())
    }

    fn poll_blocking(
        &mut self,
        limit: usize,
        timeout: Duration,
        mut handler: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        let mut found = false;
        self.do_work()?;
        self.poll(limit.min(1024), |stream, message| {
            found = true;
            handler(stream, message);
        })?;
        if let Some(nap) = self.nap.filter(|_| !found) {
            thread::sleep(nap.min(timeout));
        }
        Ok(())
    }

    #[inline]
    fn do_work(&mut self) -> Result<()> {
        self.steps = self.steps.wrapping_add(1);
        if self.steps.is_multiple_of(STEPS_PER_CONDUCTOR_STEP) {
            self.client.do_work()?;
        } else {
            self.client.step_driver()?;
        }
        Ok(())
    }
}
