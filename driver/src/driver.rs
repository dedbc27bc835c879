//! Starting and stopping a driver's threads.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::conductor::{Conductor, MAX_OPTIONAL_MAIL, Mail, check_bind, listens_at, reporter};
use crate::counters::Counters;
use crate::directory::Directory;
use crate::mailbox::Mailbox;
use crate::net::Engine;
use crate::stats::Stats;
use crate::topology::Node;
use crate::{DriverError, DriverOptions, KeyError, Keys, Threading, Topology, TopologyError};

/// A media driver running in this process. Other processes can connect to it as to any other
/// driver.
///
/// Dropping the driver stops it. Published messages get up to a second to be sent, peers and
/// clients are told, and the driver's files are removed.
///
/// The driver also stops if its directory is removed, moved or replaced, which [`Driver::wait`]
/// reports.
///
/// The driver installs no signal handler. To survive a client that truncates a log's file, call
/// [`catch_truncation`](termline_client::catch_truncation), as the `termline` command does.
pub struct Driver {
    dir: PathBuf,
    stopper: Stopper,
    threads: Mutex<Vec<JoinHandle<Result<(), DriverError>>>>,
    keyed: bool,
    archive: Option<PathBuf>,
    /// The driver's node in the topology that it started with.
    node: Option<Node>,
    bind: Option<SocketAddr>,
}

impl Driver {
    /// Starts a driver on threads of its own. Clients can connect as soon as this returns, and the
    /// archive's started recordings have resumed by then. A recording that cannot resume does not
    /// fail this call: its error is logged, and shown in [`Stats`].
    ///
    /// # Errors
    /// [`DriverError::AlreadyRunning`] if another driver has the directory, and others if the
    /// directory or the [AF_XDP device](DriverOptions::xdp) cannot be used.
    pub fn start(options: DriverOptions) -> Result<Self, DriverError> {
        check_threading(&options)?;
        let names: &[&str] = match options.threading {
            Threading::Single => &["termline-net"],
            Threading::Dedicated => &["termline-send", "termline-recv"],
        };
        let pins = options.cpus.iter().map(|&cpu| cpu_set(cpu)).collect::<Result<Vec<_>, _>>()?;
        let spin = options.spin;
        let (mut driver, engines) = Self::with_engines(&options, names.len())?;
        for (index, (name, mut engine)) in names.iter().zip(engines).enumerate() {
            let pin = pins.get(index).copied();
            driver.spawn(name, move || {
                if let Some(Err(error)) = pin.map(|pin| sched_setaffinity(None, &pin)) {
                    tracing::warn!("cannot pin a thread: {error}");
                }
                engine.run(spin);
                Ok(())
            })?;
        }
        Ok(driver)
    }

    /// Checks the threading, the CPUs, and the node's name and `bind`, in `options`, without touching a directory or a port.
    ///
    /// # Errors
    /// The errors that [`Driver::start`] would give for these settings.
    pub fn check(options: &DriverOptions) -> Result<(), DriverError> {
        check_threading(options)?;
        options.cpus.iter().try_for_each(|&cpu| cpu_set(cpu).map(drop))?;
        Ok(options
            .mesh
            .iter()
            .try_for_each(|(name, topology)| locate(name, topology, options.bind).map(drop))?)
    }

    /// Starts a driver whose network traffic moves only when the application calls
    /// [`Stepper::step`], which saves a hand-over between threads on each side.
    ///
    /// Clients are still served by a thread of the driver's own, so connecting and adding streams
    /// need no steps, and neither does IPC.
    ///
    /// # Errors
    /// As for [`Driver::start`].
    pub fn stepped(options: DriverOptions) -> Result<(Self, Stepper), DriverError> {
        let (driver, mut engines) = Self::with_engines(&options, 1)?;
        Ok((driver, Stepper { engine: engines.remove(0) }))
    }

    fn with_engines(
        options: &DriverOptions,
        count: usize,
    ) -> Result<(Self, Vec<Engine>), DriverError> {
        let node =
            options.mesh.as_ref().map(|(name, topology)| locate(name, topology, options.bind));
        let node = node.transpose()?;
        let directory = Directory::claim(&options.dir, options.group)?;
        let failed = || DriverError::io("set up the driver");
        let poll = mio::Poll::new().map_err(failed())?;
        let mailbox = Arc::new(Mailbox::new(poll.registry()).map_err(failed())?);
        let counters = Arc::new(Counters::default());
        let engines = (0..count).map(|_| {
            Engine::new(Arc::clone(&counters), mailbox.sink(Mail::Net), options.keys.clone())
        });
        let (engines, handles) =
            engines.collect::<Result<(Vec<_>, Vec<_>), _>>().map_err(failed())?;

        let stopper = Stopper(Arc::clone(&mailbox));
        let mut driver = Self {
            archive: options.archive.clone(),
            keyed: options.keys.is_some(),
            dir: directory.path().into(),
            stopper,
            threads: Mutex::default(),
            node,
            bind: options.bind,
        };
        let conductor = Conductor::new(options, directory, poll, mailbox, handles, counters)?;

        let (service_key, mirrors) = (conductor.service_key(), conductor.mirrors());
        driver.spawn("termline-driver", move || conductor.run())?;
        if let Some(key) = service_key {
            let reporter = reporter(&driver.stopper.0);
            let services = crate::services::start(&driver.dir, key, reporter, mirrors)
                .map_err(std::io::Error::other);
            let services = services.map_err(DriverError::io("start the services"))?;
            driver.spawn("termline-serve", move || {
                services();
                Ok(())
            })?;
        }
        Ok((driver, engines))
    }

    fn spawn(
        &mut self,
        name: &str,
        body: impl FnOnce() -> Result<(), DriverError> + Send + 'static,
    ) -> Result<(), DriverError> {
        let thread = thread::Builder::new().name(name.into()).spawn(body);
        let thread = thread.map_err(DriverError::io("start a thread"))?;
        self.threads.get_mut().unwrap_or_else(PoisonError::into_inner).push(thread);
        Ok(())
    }

    /// The directory, for [`Client::connect_to`](termline_client::Client::connect_to).
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Switches to a new topology. Circuits that use a link which the new topology lacks are
    /// rebuilt.
    ///
    /// # Errors
    /// When the driver is in no mesh, or the topology lacks the driver's node or gives the node
    /// an address that it does not listen at. The old topology then stays.
    pub fn set_topology(&self, topology: Topology) -> Result<(), TopologyError> {
        let refusal = |problem| Err(TopologyError::new(None, problem));
        let Some(node) = &self.node else {
            return refusal("the driver was started without one; restart it with a node".into());
        };
        let wanted = locate(&node.name, &topology, self.bind)?;
        if self.bind.is_none() && !listens_at(node, &wanted) {
            let (address, wanted) = (&node.address, wanted.address);
            return refusal(format!("this node is at {address}; restart it to move to {wanted}"));
        }
        self.stopper.0.put(Mail::Topology(topology));
        Ok(())
    }

    /// Switches to other keys. Traffic with a peer that holds one of the new keys continues without
    /// a pause. Traffic with any other peer ends within 3 s.
    ///
    /// # Errors
    /// [`KeyError::Unkeyed`] if the driver was started without keys.
    pub fn set_keys(&self, keys: Keys) -> Result<(), KeyError> {
        self.keyed.then(|| self.stopper.0.put(Mail::Keys(keys))).ok_or(KeyError::Unkeyed)
    }

    /// The driver's statistics, taken without connecting a client. Returns `None` if the driver
    /// does not answer within 3 s, as when it has stopped.
    pub fn stats(&self) -> Option<Stats> {
        let (mailbox, (reply, answer)) = (&self.stopper.0, std::sync::mpsc::sync_channel(1));
        (mailbox.len() < MAX_OPTIONAL_MAIL).then(|| mailbox.put(Mail::Stats(reply)))?;
        let stats = answer.recv_timeout(Duration::from_secs(3)).ok()?;
        Some(self.archive.clone().into_iter().fold(stats, Stats::with_consumers))
    }

    /// A handle that can stop the driver from another thread.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Waits until the driver has stopped, as it does when a [`Stopper`] asks.
    ///
    /// # Errors
    /// [`DriverError::DirectoryLost`] if the driver stopped because its directory was taken away,
    /// and [`DriverError::Panicked`] if it stopped because of a bug. Only the first call gets the
    /// error.
    pub fn wait(&self) -> Result<(), DriverError> {
        let mut threads = self.threads.lock().unwrap_or_else(PoisonError::into_inner);
        let ends =
            threads.drain(..).map(|thread| thread.join().unwrap_or(Err(DriverError::Panicked)));
        // Collect first, so that every thread is joined even after one has failed.
        Vec::from_iter(ends).into_iter().collect()
    }
}

fn locate(
    name: &str,
    topology: &Topology,
    bind: Option<SocketAddr>,
) -> Result<Node, TopologyError> {
    let checked = bind.map_or(Ok(()), |bind| check_bind(bind, topology));
    let node = checked.and_then(|()| topology.find(name).cloned());
    node.map_err(|problem| TopologyError::new(None, problem))
}

/// A queue's ring has one reader, and each of two engines would need its own datagrams from it.
fn check_threading(options: &DriverOptions) -> Result<(), DriverError> {
    let (Some(device), Threading::Dedicated) = (&options.xdp, options.threading) else {
        return Ok(());
    };
    let cause = "it needs one thread to both send and receive; choose Threading::Single";
    Err(DriverError::io(format!("use AF_XDP on {device:?}"))(std::io::Error::other(cause)))
}

fn cpu_set(cpu: usize) -> Result<CpuSet, DriverError> {
    let action = format!("pin a thread to CPU {cpu}");
    let allowed = sched_getaffinity(None).map_err(DriverError::io(&action))?;
    if cpu >= CpuSet::MAX_CPU || !allowed.is_set(cpu) {
        let cause = "this process may not run there; choose a CPU that its affinity allows";
        return Err(DriverError::io(action)(std::io::Error::other(cause)));
    }
    let mut set = CpuSet::new();
    set.set(cpu);
    Ok(set)
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.stopper.stop();
        // A thread that failed has already logged its error.
        let _ = self.wait();
    }
}

impl fmt::Debug for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Driver").field("dir", &self.dir).finish_non_exhaustive()
    }
}

/// Stops a [`Driver`] from any thread.
#[derive(Clone)]
pub struct Stopper(Arc<Mailbox<Mail>>);

impl Stopper {
    /// Asks the driver to stop, without waiting until it has.
    pub fn stop(&self) {
        self.0.put(Mail::Stop);
    }
}

impl fmt::Debug for Stopper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stopper").finish_non_exhaustive()
    }
}

/// Moves the network traffic of a [stepped](Driver::stepped) driver. Dropping it stops the driver.
///
/// On the thread that steps, use the client's non-blocking calls. A blocking call would wait for
/// steps that never come.
pub struct Stepper {
    engine: Engine,
}

impl Stepper {
    /// Sends and receives whatever needs no waiting, and returns 0 if there was nothing to do.
    #[inline]
    pub fn step(&mut self) -> usize {
        self.engine.step()
    }

    /// Sleeps until there may be work for [`Stepper::step`], or for at most `limit`.
    pub fn wait(&mut self, limit: Duration) {
        self.engine.sleep(limit);
    }

    /// Whether the driver has stopped, and has no more use for steps. [`Driver::wait`] says why.
    pub fn is_stopped(&self) -> bool {
        self.engine.is_stopped()
    }
}

impl fmt::Debug for Stepper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stepper").finish_non_exhaustive()
    }
}
