//! Termline as a [`Subject`], through its public API alone.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use termline_client::{Client, EndReason, Event, Publication, PublishOptions, Subscription};
use termline_driver::{Driver, DriverOptions, Stepper};

use crate::{Part, Result, Role, Subject, Transport};

/// The way that messages take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Route {
    /// Shared memory, with an exclusive publication.
    Ipc,
    /// Shared memory, with a shared publication.
    IpcShared,
    /// UDP on loopback, each side stepping a driver of its own.
    UdpStepped,
    /// UDP on loopback, between two drivers in processes of their own.
    UdpStandalone,
}

/// One way to run Termline.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Termline {
    /// The way that messages take.
    pub route: Route,
    /// What follows the `?` of each channel, such as `term-length=64k`. It may be empty.
    pub channel_options: String,
    /// Whether the drivers use GSO and GRO.
    pub offload: bool,
    /// Whether the drivers have a key.
    pub encrypted: bool,
    /// The device for AF_XDP, which must have this name at both ends. Only for [`Route::UdpStepped`].
    pub xdp: Option<String>,
    /// How many more streams are connected, and never used.
    pub quiet_streams: usize,
}

impl Termline {
    /// The route with every setting at its default.
    pub fn new(route: Route) -> Self {
        Self {
            route,
            channel_options: String::new(),
            offload: true,
            encrypted: false,
            xdp: None,
            quiet_streams: 0,
        }
    }

    fn is_udp(&self) -> bool {
        matches!(self.route, Route::UdpStepped | Route::UdpStandalone)
    }

    /// Over UDP the source has driver 0 and the sink driver 1. Over IPC they share driver 0.
    fn driver_dir(&self, role: &Role) -> PathBuf {
        let index = match role.part() {
            Part::Service(index) => index,
            side => usize::from(side == Part::Sink && self.is_udp()),
        };
        role.dir().join(format!("driver-{index}"))
    }

    fn channel(&self, address: &str) -> String {
        let base = if self.is_udp() { format!("udp://{address}") } else { "ipc".into() };
        if self.channel_options.is_empty() { base } else { base + "?" + &self.channel_options }
    }

    fn connect(&self, role: &Role, stepper: Option<Stepper>) -> Result<Streams> {
        let client = Client::connect_to(self.driver_dir(role))?;
        let (used_out, used_in) = role.streams();
        let [outgoing, incoming] =
            [used_out, used_in].map(|used| used + used.min(1) * self.quiet_streams);
        // The source's streams have odd ids and the sink's even ones.
        let (ours, theirs) = if role.part() == Part::Source { (1, 2) } else { (2, 1) };

        // The first subscription picks a port, and the rest share it.
        let mut address = format!("{}:0", role.host());
        let mut subscriptions = Vec::new();
        for stream in (theirs..).step_by(2).take(incoming) {
            let subscription = client.subscribe(self.channel(&address), stream)?;
            address = subscription.local_address().map_or(address, |bound| bound.to_string());
            subscriptions.push(subscription);
        }
        let channel = self.channel(&role.exchange(&address)?);
        let options = PublishOptions::new().shared(self.route == Route::IpcShared);
        let publish = |stream: i32| client.publish_with(&channel, stream, options);
        let publications = (ours..).step_by(2).take(outgoing).map(publish);
        let publications = publications.collect::<std::result::Result<_, _>>()?;

        Ok(Streams { used_in, ..Streams::connected(publications, subscriptions, stepper)? })
    }
}

impl Subject for Termline {
    fn services(&self) -> usize {
        match self.route {
            Route::UdpStepped => 0,
            Route::Ipc | Route::IpcShared => 1,
            Route::UdpStandalone => 2,
        }
    }

    fn play(&self, role: &Role) -> Result<()> {
        let mut options = DriverOptions::new().dir(self.driver_dir(role)).offload(self.offload);
        if self.encrypted {
            // Every process writes the same key for itself. It guards only a benchmark on loopback.
            let file = tempfile::NamedTempFile::new_in(role.dir())?;
            std::fs::write(&file, format!("termline-key-1 {:064x}", 1))?;
            options = options.keys(termline_driver::Keys::load(file)?);
        }
        options = self.xdp.iter().fold(options, DriverOptions::xdp);
        if let Part::Service(_) = role.part() {
            let _driver = Driver::start(options)?;
            role.serve()
        } else if self.route == Route::UdpStepped {
            let (driver, stepper) = Driver::stepped(options)?;
            let mut streams = self.connect(role, Some(stepper))?;
            role.run(&mut streams)?;
            self.xdp.iter().try_for_each(|_| check_bypassed(&driver))
        } else {
            role.run(&mut self.connect(role, None)?)
        }
    }
}

/// Fails a run that was meant to measure AF_XDP, and has measured sockets.
fn check_bypassed(driver: &Driver) -> Result<()> {
    let xdp = driver.stats().and_then(|stats| stats.xdp).ok_or("the driver gave no statistics")?;
    if xdp.sent + xdp.received < 20 * (xdp.sent_by_sockets + xdp.received_by_sockets) {
        return Err(format!("too much went through sockets: {xdp:?}").into());
    }
    Ok(())
}

/// One side's publications and subscriptions.
pub struct Streams {
    /// The outgoing streams, by number.
    pub publications: Vec<Publication>,
    /// The incoming streams, by number.
    pub subscriptions: Vec<Subscription>,
    /// How many of the subscriptions are polled.
    used_in: usize,
    stepper: Option<Stepper>,
}

impl Streams {
    /// Waits until each stream has its other end. The runner holds the deadline.
    ///
    /// # Errors
    /// If a subscription fails.
    pub fn connected(
        publications: Vec<Publication>,
        subscriptions: Vec<Subscription>,
        stepper: Option<Stepper>,
    ) -> Result<Self> {
        let mut streams =
            Self { publications, used_in: subscriptions.len(), subscriptions, stepper };
        while !streams.is_connected()? {
            streams.do_work()?;
            std::thread::sleep(Duration::from_micros(100));
        }
        Ok(streams)
    }

    fn is_connected(&mut self) -> Result<bool> {
        for subscription in &mut self.subscriptions {
            // Joins sessions, and takes nothing from them.
            subscription.poll(0, |_| {})?;
        }
        Ok(self.subscriptions.iter().all(|subscription| subscription.sessions() > 0)
            && self.publications.iter().all(|publication| publication.receivers() > 0))
    }
}

impl Transport for Streams {
    #[inline(always)]
    fn try_send(&mut self, stream: usize, message: &[u8]) -> Result<bool> {
        match self.publications[stream].offer(message) {
            Ok(_) => Ok(true),
            Err(termline_client::OfferError::BackPressure) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    #[inline(always)]
    fn send_blocking(&mut self, message: &[u8], timeout: Duration) -> Result<bool> {
        if self.stepper.is_none() {
            self.publications[0].send(message, timeout)?;
            return Ok(true);
        }
        if self.try_send(0, message)? {
            return Ok(true);
        }
        // Only a step can make room, so it is the driver that is slept on.
        let work = self.stepper.as_mut().map_or(0, Stepper::step);
        let sent = self.try_send(0, message)?;
        if let Some(stepper) = self.stepper.as_mut().filter(|_| !sent && work == 0) {
            stepper.wait(timeout);
        }
        Ok(sent)
    }

    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        let mut fault = Ok(());
        for (stream, subscription) in self.subscriptions[..self.used_in].iter_mut().enumerate() {
            subscription.poll(limit, |event| match event {
                Event::Message(message) => handler(stream, message.payload()),
                other => note_fault(other, &mut fault),
            })?;
        }
        fault
    }

    fn poll_blocking(
        &mut self,
        limit: usize,
        timeout: Duration,
        mut handler: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        let (mut fault, subscription) = (Ok(()), &mut self.subscriptions[0]);
        let mut on_event = |event: Event<'_>| match event {
            Event::Message(message) => handler(0, message.payload()),
            other => note_fault(other, &mut fault),
        };
        if let Some(stepper) = &mut self.stepper {
            // Only a step can bring a message, so it is the driver that is slept on.
            let work = stepper.step();
            if subscription.poll(limit, &mut on_event)? + work == 0 {
                stepper.wait(timeout);
            }
        } else {
            subscription.poll_timeout(limit, timeout, on_event)?;
        }
        fault
    }

    #[inline]
    fn do_work(&mut self) -> Result<()> {
        if let Some(stepper) = &mut self.stepper {
            stepper.step();
        }
        Ok(())
    }

    fn needs_work(&self) -> bool {
        self.stepper.is_some()
    }
}

#[cold]
fn note_fault(event: Event<'_>, fault: &mut Result<()>) {
    match event {
        Event::Loss(loss) => *fault = Err(loss.to_string().into()),
        Event::SessionEnded(end) if end.reason != EndReason::Closed => {
            *fault = Err(format!("session {} broke off: {}", end.session, end.reason).into());
        }
        _ => {}
    }
}
