//! `termline driver`.

mod file;
mod manager;
mod settings;
mod sources;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use termline_driver::{Driver, DriverError, Keys, Topology};

use super::console::{escaped, note, print};
use super::signals::Hangups;
use super::{Failure, metrics, signals};
use manager::Manager;
use settings::Settings;
pub use sources::PREFIX;
use sources::{Flags, Sources};

const EXAMPLES: &str = "\
Examples:
  termline driver
  termline driver --dir /dev/shm/trading --group 1500
  termline driver --threading dedicated --cpus 2,3 --spin forever
  termline driver --node a --topology mesh.toml     for relay:// channels
  termline driver --config driver.toml --check      print the settings, and do not start

A setting such as --max-images N can also be TERMLINE_MAX_IMAGES=N in the environment, or
max-images = N in the file. A flag beats the environment, which beats the file.";

/// Run the media driver, which the other commands on this host need
///
/// It writes a line containing "ready" to standard error once it serves, and runs until SIGINT or
/// SIGTERM.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A TOML file of settings, with the flags' names as its keys [default: $TERMLINE_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Check the settings and the files that they name, print each with its source, and exit
    #[arg(long)]
    check: bool,

    #[command(flatten)]
    flags: Flags,
}

pub fn run(Args { config, check, flags }: Args) -> Result<(), Failure> {
    let sources = Sources::gather(&flags, config)?;
    let settings = sources.settings()?;
    if check {
        Driver::check(&settings.options()?)?;
        if let Some(file) = &settings.topology {
            for problem in Topology::load(file).map_err(DriverError::from)?.unresolved() {
                note(format_args!("warning: {}", escaped(&problem)));
            }
        }
        return print(&sources.to_string());
    }
    serve(settings, sources.has_file)
}

fn serve(settings: Settings, configured: bool) -> Result<(), Failure> {
    let manager = Manager::from_environment();
    // A service manager sends SIGHUP to reload, even if the driver has nothing to reload.
    let reloads = settings.topology.is_some() || settings.key_file.is_some();
    let hangups = (reloads || configured || manager.is_some()).then(Hangups::divert);
    super::console::logger().with_max_level(settings.log).init();
    let options = settings.options()?;
    raise_descriptor_limit();

    // Signals are caught first, so that a signal during the start leaves no files behind.
    let (signal, signalled) = std::sync::mpsc::sync_channel(1);
    signals::on_signal(move || signal.try_send(()).unwrap_or(()))?;
    let endpoint = settings.metrics.map(metrics::bind).transpose()?;
    let driver = Arc::new(Driver::start(options)?);
    endpoint.map(|endpoint| metrics::serve(endpoint, &driver)).transpose()?;
    let stopper = driver.stopper();
    let relay = move || signalled.recv().map(|()| stopper.stop());
    std::thread::Builder::new().spawn(relay).map_err(Failure::io("start a thread"))?;
    if let Some(hangups) = hangups {
        let driver = Arc::downgrade(&driver);
        let reloader = move || {
            while hangups.wait()
                && let Some(driver) = driver.upgrade()
            {
                reload(&driver, &settings);
            }
        };
        std::thread::Builder::new().spawn(reloader).map_err(Failure::io("start a thread"))?;
    }

    note(format_args!("ready: the driver serves {:?}", driver.dir()));
    manager.iter().for_each(Manager::announce);
    Ok(driver.wait()?)
}

fn reload(driver: &Driver, settings: &Settings) {
    let report = |what: &str, file: &Path, outcome: Result<(), DriverError>| match outcome {
        Ok(()) => tracing::info!("reloaded the {what} {file:?}"),
        Err(error) => tracing::error!("the old {what} stays: {}", escaped(&error.to_string())),
    };
    if settings.topology.is_none() && settings.key_file.is_none() {
        tracing::info!("there is no topology or key file to reload; other settings take a restart");
    }
    if let Some(file) = &settings.topology {
        let outcome = Topology::load(file).and_then(|topology| driver.set_topology(topology));
        report("topology", file, outcome.map_err(Into::into));
    }
    if let Some(file) = &settings.key_file {
        let outcome = Keys::load(file).and_then(|keys| driver.set_keys(keys));
        report("key file", file, outcome.map_err(Into::into));
    }
}

/// Each log and each client takes a descriptor, and the usual soft limit is only 1,024.
fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
