//! `termline driver`.

use std::ffi::CString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use termline_driver::{Driver, DriverError, DriverOptions, Keys, Threading, Topology};
use tracing::level_filters::LevelFilter;

use super::console::{escaped, note};
use super::signals::Hangups;
use super::{Failure, signals};

const EXAMPLES: &str = "\
Examples:
  termline driver
  termline driver --dir /dev/shm/trading --group traders
  termline driver --threading dedicated --cpus 2,3 --spin forever
  termline driver --node a --topology mesh.toml     for relay:// channels";

/// Run the media driver, which the other commands on this host need
///
/// It writes a line containing "ready" to standard error once it serves, and runs until SIGINT or
/// SIGTERM.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where recordings are kept [default: termline/archive in $XDG_DATA_HOME or ~/.local/share]
    #[arg(long, value_name = "DIR")]
    archive: Option<PathBuf>,

    /// This driver's name in a mesh
    #[arg(long, value_name = "NAME", requires = "topology")]
    node: Option<String>,

    /// The file that describes the mesh, the same on every node. SIGHUP reloads it
    #[arg(long, value_name = "FILE", requires = "node")]
    topology: Option<PathBuf>,

    /// How much memory the circuits that pass through this node may reserve together [default: 4g]
    #[arg(long, value_parser = size, value_name = "SIZE", requires = "node")]
    max_relay_memory: Option<u64>,

    /// Encrypt every link, and speak only to drivers that hold a key of this file. SIGHUP reloads it
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,

    /// Let this group, by name or id, use the driver too
    #[arg(long, value_parser = group_id)]
    group: Option<u32>,

    /// How many threads move data over the network
    #[arg(long, value_enum, default_value_t, value_name = "MODE")]
    threading: Threads,

    /// Pin those threads to these CPUs: the sender's, then a dedicated receiver's
    #[arg(long, value_delimiter = ',', value_name = "CPU[,CPU]")]
    cpus: Vec<usize>,

    /// How long they spin without work before they sleep, or "forever" [default: 10us]
    #[arg(long, value_parser = spin_time, value_name = "TIME")]
    spin: Option<Duration>,

    /// Do not let the kernel cut up and coalesce datagrams (GSO and GRO)
    #[arg(long)]
    no_offload: bool,

    /// How many sessions may be received from the network at once [default: 1024]
    #[arg(long, value_name = "N")]
    max_images: Option<usize>,

    /// How much memory those sessions may take together [default: 4g]
    #[arg(long, value_parser = size, value_name = "SIZE")]
    max_image_memory: Option<u64>,

    /// The least severe messages to log: off, error, warn, info, debug or trace
    #[arg(long, default_value = "info", value_name = "LEVEL")]
    log: LevelFilter,
}

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
enum Threads {
    /// One thread sends and receives
    #[default]
    Single,
    /// One thread sends and another receives
    Dedicated,
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let hangups = (args.topology.is_some() || args.key_file.is_some()).then(Hangups::divert);
    let logger = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    // Reporting a failed write would panic, as it goes to the same closed standard error.
    logger.with_max_level(args.log).log_internal_errors(false).init();
    let options = args.options(dir)?;
    raise_descriptor_limit();

    // Signals are caught first, so that one during the start leaves no files behind.
    let (signal, signalled) = std::sync::mpsc::sync_channel(1);
    signals::on_signal(move || signal.try_send(()).unwrap_or(()))?;
    let driver = Arc::new(Driver::start(options)?);
    let stopper = driver.stopper();
    let relay = move || signalled.recv().map(|()| stopper.stop());
    std::thread::Builder::new().spawn(relay).map_err(Failure::io("start a thread"))?;
    if let Some(hangups) = hangups {
        let driver = Arc::downgrade(&driver);
        let reloader = move || {
            while hangups.wait()
                && let Some(driver) = driver.upgrade()
            {
                reload(&driver, &args);
            }
        };
        std::thread::Builder::new().spawn(reloader).map_err(Failure::io("start a thread"))?;
    }

    note(format_args!("ready: the driver serves {:?}", driver.dir()));
    Ok(driver.wait()?)
}

fn reload(driver: &Driver, args: &Args) {
    let report = |what: &str, file: &Path, outcome: Result<(), DriverError>| match outcome {
        Ok(()) => tracing::info!("reloaded the {what} {file:?}"),
        Err(error) => tracing::error!("the old {what} stays: {}", escaped(&error.to_string())),
    };
    if let Some(file) = &args.topology {
        let outcome = Topology::load(file).and_then(|topology| driver.set_topology(topology));
        report("topology", file, outcome.map_err(Into::into));
    }
    if let Some(file) = &args.key_file {
        let outcome = Keys::load(file).and_then(|keys| driver.set_keys(keys));
        report("key file", file, outcome.map_err(Into::into));
    }
}

impl Args {
    fn options(&self, dir: &Path) -> Result<DriverOptions, Failure> {
        let (threading, threads) = match self.threading {
            Threads::Single => (Threading::Single, 1),
            Threads::Dedicated => (Threading::Dedicated, 2),
        };
        if self.cpus.len() > threads {
            return Err(Failure::Usage(format!(
                "--cpus names {} CPUs; give one, or two with --threading dedicated",
                self.cpus.len()
            )));
        }
        let mut options = DriverOptions::new()
            .dir(dir)
            .threading(threading)
            .cpus(self.cpus.iter().copied())
            .offload(!self.no_offload);
        let archive = self.archive.clone().or_else(termline_driver::default_archive);
        options = archive.into_iter().fold(options, DriverOptions::archive);
        options = self.group.into_iter().fold(options, DriverOptions::group);
        options = self.spin.into_iter().fold(options, DriverOptions::spin);
        options = self.max_images.into_iter().fold(options, DriverOptions::max_images);
        options = self.max_image_memory.into_iter().fold(options, DriverOptions::max_image_memory);
        options = self.max_relay_memory.into_iter().fold(options, DriverOptions::max_relay_memory);
        if let (Some(node), Some(file)) = (&self.node, &self.topology) {
            options = options.mesh(node, Topology::load(file).map_err(DriverError::from)?);
        }
        if let Some(file) = &self.key_file {
            options = options.keys(Keys::load(file).map_err(DriverError::from)?);
        }
        Ok(options)
    }
}

/// Each log and each client takes a descriptor, and the usual soft limit is only 1,024.
fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

fn group_id(text: &str) -> Result<u32, &'static str> {
    let by_name = CString::new(text).ok().and_then(|name| {
        // SAFETY: `name` is a C string. Arguments are parsed before any other thread starts, so
        // nothing overwrites the entry before it is read.
        unsafe { libc::getgrnam(name.as_ptr()).as_ref().map(|group| group.gr_gid) }
    });
    // To `chown`, the highest id means no group at all.
    let by_id = text.parse().ok().filter(|&id| id != u32::MAX);
    by_name.or(by_id).ok_or("there is no such group; `getent group` lists them")
}

fn spin_time(text: &str) -> Result<Duration, &'static str> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(0));
    match (digits.parse(), unit) {
        (_, "forever") if digits.is_empty() => Ok(Duration::MAX),
        (_, "0") => Ok(Duration::ZERO),
        (Ok(count), "ns") => Ok(Duration::from_nanos(count)),
        (Ok(count), "us") => Ok(Duration::from_micros(count)),
        (Ok(count), "ms") => Ok(Duration::from_millis(count)),
        (Ok(count), "s") => Ok(Duration::from_secs(count)),
        _ => Err("write a time such as 0, 50us or 1ms, or \"forever\""),
    }
}

/// A size in which a bare `k`, `m` or `g` is a power of two, as it is in a channel.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let binary = text.ends_with(['k', 'm', 'g', 'K', 'M', 'G']);
    let size = format!("{text}{}", if binary { "iB" } else { "" }).parse::<ByteSize>();
    size.map(|size| size.as_u64()).map_err(|_| "write a size such as 512m or 4g")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_with_their_units() {
        assert_eq!(["64k", "2G", "1MB", "7"].map(size), [65536, 2 << 30, 1_000_000, 7].map(Ok));
        assert_eq!(spin_time("50us"), Ok(Duration::from_micros(50)));
        assert_eq!(["0", "forever"].map(spin_time), [Duration::ZERO, Duration::MAX].map(Ok));
        assert_eq!(["root", "4242"].map(group_id), [Ok(0), Ok(4242)]);
        assert!(size("big").is_err() && spin_time("50").is_err() && group_id("no one").is_err());
    }
}
