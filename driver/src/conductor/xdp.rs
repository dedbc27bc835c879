//! Keeping the driver attached to its AF_XDP device, and answering the engine's questions about routes.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::problems::Problems;
use super::sockets::Sockets;
use crate::DriverError;
use crate::counters::{Counter, Counters};
use crate::net::xdp::{
    Attached, Device, LocalAddresses, RouteKey, Way, XdpCommand, XdpEvent, check_privileges,
    find_way,
};
use crate::net::{Direction, EngineCommand};
use crate::protocol::Peer;
use crate::stats::{XdpStats, build};

/// How long a starting driver waits for a device that is in use, and how often it tries. The kernel
/// frees the queues of a driver that has just ended in the background.
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(50);
/// The first and the longest pause after a failure to attach. Each attempt can reset a card's link.
const BACK_OFF: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(300)];

pub(super) struct Xdp {
    name: String,
    state: State,
    /// What the kernel dropped from the rings that are gone.
    dropped_before: u64,
    /// When attaching last failed, and how long to leave the device alone from then.
    backing_off: Option<(Instant, Duration)>,
}

enum State {
    Attached {
        attached: Arc<Attached>,
        device: Device,
        addresses: Option<LocalAddresses>,
    },
    /// Everything goes through sockets. `needs_retry` says whether the cause can pass without a change
    /// of the host's network.
    Waiting {
        cause: String,
        needs_retry: bool,
    },
}

impl Xdp {
    /// Attaches to the device, or waits for it if it is only down.
    pub fn start(name: &str, sockets: &Sockets) -> Result<Self, DriverError> {
        let failed = || DriverError::io(format!("use AF_XDP on {name:?}"));
        Device::find(name).and_then(|device| check_privileges(&device)).map_err(failed())?;
        let state = State::Waiting { cause: String::new(), needs_retry: false };
        let mut xdp = Self { name: name.into(), state, dropped_before: 0, backing_off: None };
        let started = Instant::now();
        tell(sockets, XdpCommand::Rings(None));
        loop {
            match xdp.update(sockets) {
                Ok(()) => return Ok(xdp),
                Err(error) if error.kind() == ErrorKind::NetworkDown => {
                    tracing::warn!("{}", xdp.wait(&error, sockets));
                    return Ok(xdp);
                }
                Err(error)
                    if error.kind() == ErrorKind::ResourceBusy && started.elapsed() < PATIENCE =>
                {
                    std::thread::sleep(RETRY);
                }
                Err(error) => return Err(failed()(error)),
            }
        }
    }

    /// Follows a change of the host's network.
    pub fn follow(&mut self, sockets: &Sockets, problems: &mut Problems) {
        if self.backing_off.is_some_and(|(since, pause)| since.elapsed() < pause) {
            return;
        }
        let paused = self.backing_off.take();
        let Err(error) = self.update(sockets) else { return };
        if !matches!(&self.state, State::Waiting { cause, .. } if *cause == error.to_string()) {
            problems.note(self.wait(&error, sockets));
        }
        // A device that is in use refuses the program, and so is not reset.
        if self.needs_retry() && error.kind() != ErrorKind::ResourceBusy {
            let pause = paused.map_or(BACK_OFF[0], |(_, pause)| BACK_OFF[1].min(2 * pause));
            self.backing_off = Some((Instant::now(), pause));
        }
    }

    pub fn needs_retry(&self) -> bool {
        matches!(self.state, State::Waiting { needs_retry: true, .. })
    }

    fn update(&mut self, sockets: &Sockets) -> io::Result<()> {
        let found = Device::find(&self.name)?;
        let (attached, told) = match &self.state {
            State::Attached { attached, addresses, .. } if attached.covers(&found) => {
                (Arc::clone(attached), addresses.clone())
            }
            _ => (self.attach(&found, sockets)?, None),
        };
        let addresses = LocalAddresses::on(found.index, found.mac)?;
        if told.as_ref() != Some(&addresses) {
            tell(sockets, XdpCommand::Addresses(addresses.clone()));
        }
        self.state = State::Attached { attached, device: found, addresses: Some(addresses) };
        Ok(())
    }

    fn attach(&mut self, device: &Device, sockets: &Sockets) -> io::Result<Arc<Attached>> {
        let same = matches!(&self.state, State::Attached { attached, .. } if attached.index == device.index);
        self.detach(sockets);
        if same {
            // The engine has yet to let go of the device.
            return Err(io::Error::new(
                ErrorKind::ResourceBusy,
                "the device's queues have changed",
            ));
        }
        // A device that is down may refuse modes that it has when it is up.
        if !device.up {
            return Err(io::Error::new(ErrorKind::NetworkDown, "the device is down"));
        }
        check_privileges(device)?;
        let rings = device.attach()?;
        let attached = Arc::clone(&rings.attached);
        let (name, mode, queues) = (&self.name, attached.mode(), attached.queues());
        tracing::info!("AF_XDP is on {name:?} in {mode} mode; queues: {queues}");
        tell(sockets, XdpCommand::Rings(Some(rings)));
        let (shared, device) = (Arc::clone(&attached), device.clone());
        self.state = State::Attached { attached: shared, device, addresses: None };
        Ok(attached)
    }

    fn detach(&mut self, sockets: &Sockets) {
        if matches!(self.state, State::Attached { .. }) {
            self.dropped_before = self.dropped();
            self.state = State::Waiting { cause: String::new(), needs_retry: true };
            tell(sockets, XdpCommand::Rings(None));
        }
    }

    /// Leaves everything to the sockets because of `error`, and returns a message that says so.
    fn wait(&mut self, error: &io::Error, sockets: &Sockets) -> String {
        self.detach(sockets);
        let needs_retry = !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NetworkDown);
        self.state = State::Waiting { cause: error.to_string(), needs_retry };
        format!("sockets carry the traffic of {:?} until AF_XDP can: {error}", self.name)
    }

    pub fn on_event(&self, event: XdpEvent, sockets: &Sockets, problems: &mut Problems) {
        match event {
            XdpEvent::Retired(rings) => drop(rings),
            XdpEvent::WayWanted(key) => {
                let way = self.way(key, sockets).unwrap_or_else(|error| {
                    problems.note(format!("cannot look up the route to {}: {error}", key.to.ip()));
                    Way::Elsewhere
                });
                tell(sockets, XdpCommand::Way(key, way));
            }
        }
    }

    fn way(&self, RouteKey { socket, to, local }: RouteKey, sockets: &Sockets) -> io::Result<Way> {
        match &self.state {
            State::Attached { device, .. } if device.up && sockets.is_used(socket) => {
                find_way(device, sockets.socket(socket), Peer { address: to, local })
            }
            _ => Ok(Way::Elsewhere),
        }
    }

    fn dropped(&self) -> u64 {
        let State::Attached { attached, .. } = &self.state else { return self.dropped_before };
        let dropped = attached.dropped();
        let dropped =
            dropped.inspect_err(|error| tracing::warn!("cannot count AF_XDP's drops: {error}"));
        self.dropped_before + dropped.unwrap_or(0)
    }

    pub fn stats(&self, counters: &Counters) -> XdpStats {
        let (mode, queues, problem) = match &self.state {
            State::Attached { attached, .. } => (attached.mode(), attached.queues(), None),
            State::Waiting { cause, .. } => ("waiting", 0, Some(cause.clone())),
        };
        let detours = [Counter::XdpOtherRoute, Counter::XdpUnresolved, Counter::XdpTooLong];
        let [all, received] =
            [Counter::DatagramsReceived, Counter::XdpReceived].map(|it| counters.get(it));
        build!(XdpStats {
            device: self.name.clone(),
            mode: mode.into(),
            queues,
            problem,
            sent: counters.get(Counter::XdpSent),
            received,
            sent_by_sockets: detours.map(|it| counters.get(it)).iter().sum(),
            received_by_sockets: all.saturating_sub(received),
            dropped: self.dropped(),
        })
    }
}

/// A driver with AF_XDP has one engine.
fn tell(sockets: &Sockets, command: XdpCommand) {
    sockets.engine_for(Direction::Receive).command(EngineCommand::Xdp(Box::new(command)));
}
