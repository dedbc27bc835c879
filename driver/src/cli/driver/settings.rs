//! The driver's settings. Each field is a flag, an environment variable and a key of the
//! configuration file. [`super::sources`] derives the variable and the key from the flag.

use std::ffi::{CStr, CString};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::{io, ptr};

use clap::ArgAction;
use clap::builder::BoolishValueParser;
use termline_client::service::units::size;
use termline_driver::{DriverError, DriverOptions, Keys, Threading, Topology};
use tracing::level_filters::LevelFilter;

use crate::cli::arguments::{SpinTime, spin_time};
use crate::cli::{Failure, metrics};

// Every setting takes a value, as in the file. No setting uses `requires`, which would see only the
// flags.
#[derive(Debug, clap::Args)]
pub struct Settings {
    /// The driver's directory [default: /dev/shm/termline-UID]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,

    /// Where recordings are kept [default: termline/archive in $XDG_DATA_HOME or ~/.local/share]
    #[arg(long, value_name = "DIR")]
    archive: Option<PathBuf>,

    /// This driver's name in a mesh
    #[arg(long, value_name = "NAME")]
    node: Option<String>,

    /// The file that describes the mesh, the same on every node. SIGHUP reloads it
    #[arg(long, value_name = "FILE")]
    pub topology: Option<PathBuf>,

    /// Where the node listens [default: its address in the topology, or else all addresses at that port]
    #[arg(long, value_parser = bind_address, value_name = "ADDRESS:PORT")]
    bind: Option<SocketAddr>,

    /// How much memory the circuits that pass through this node may reserve together
    #[arg(long, default_value = "4g", value_parser = size, value_name = "SIZE")]
    max_relay_memory: u64,

    /// Encrypt every link, and speak only to drivers that hold a key of this file. SIGHUP reloads it
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// Let this group, by name or id, use the driver too
    #[arg(long, value_parser = group_id)]
    group: Option<u32>,

    /// How many threads move data over the network
    #[arg(long, value_enum, default_value_t, value_name = "MODE")]
    threading: Threads,

    /// Pin those threads to these CPUs: the sender's, then a dedicated receiver's
    #[arg(long, value_delimiter = ',', value_name = "CPU[,CPU]")]
    cpus: Vec<usize>,

    /// How long they spin without work before they sleep, "forever", or "auto" for as long as it pays
    #[arg(long, default_value = "auto", value_parser = spin_time, value_name = "TIME")]
    spin: SpinTime,

    /// Do not let the kernel cut up and coalesce datagrams (GSO and GRO)
    #[arg(long, action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, value_name = "BOOL")]
    #[arg(default_value = "false", default_missing_value = "true", hide_possible_values = true)]
    no_offload: bool,

    /// Send and receive through AF_XDP on this network device, past the kernel's stack and firewall
    #[arg(long, value_name = "DEVICE")]
    xdp: Option<String>,

    /// How many sessions may be received from the network at once
    #[arg(long, default_value = "1024", value_name = "N")]
    max_images: usize,

    /// How much memory those sessions may take together
    #[arg(long, default_value = "4g", value_parser = size, value_name = "SIZE")]
    max_image_memory: u64,

    /// How much memory the retained values of topics may take together
    #[arg(long, default_value = "64m", value_parser = size, value_name = "SIZE")]
    max_retained: u64,

    /// Serve Prometheus metrics at /metrics on this port, on loopback unless an address is given
    #[arg(long, value_parser = metrics::address, value_name = "[ADDRESS:]PORT")]
    pub metrics: Option<SocketAddr>,

    /// The least severe messages to log: off, error, warn, info, debug or trace
    #[arg(long, default_value = "info", value_name = "LEVEL")]
    pub log: LevelFilter,
}

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
enum Threads {
    /// One thread sends and receives
    #[default]
    Single,
    /// One thread sends and another receives
    Dedicated,
}

impl Settings {
    /// The defaults that depend on the user.
    pub fn default_path(name: &str) -> Option<PathBuf> {
        match name {
            "dir" => Some(termline_client::service::default_dir()),
            "archive" => termline_driver::default_archive(),
            _ => None,
        }
    }

    /// A setting that conflicts with the others, and the reason.
    pub fn conflict(&self) -> Option<(&'static str, &'static str)> {
        let threads = if matches!(self.threading, Threads::Dedicated) { 2 } else { 1 };
        match (&self.node, &self.topology) {
            (Some(_), None) => Some(("node", "a node needs its mesh; set --topology too")),
            (None, Some(_)) => Some(("topology", "it needs this driver's name; set --node too")),
            (None, None) if self.bind.is_some() => {
                Some(("bind", "only a mesh node listens; set --node and --topology too"))
            }
            _ if self.xdp.is_some() && threads > 1 => Some((
                "xdp",
                "AF_XDP needs one thread to both send and receive; leave out --threading dedicated",
            )),
            _ if self.cpus.len() > threads => {
                Some(("cpus", "too many CPUs; give one, or two with --threading dedicated"))
            }
            _ => None,
        }
    }

    pub fn options(&self) -> Result<DriverOptions, Failure> {
        let threading = match self.threading {
            Threads::Single => Threading::Single,
            Threads::Dedicated => Threading::Dedicated,
        };
        let mut options = DriverOptions::new()
            .threading(threading)
            .cpus(self.cpus.iter().copied())
            .offload(!self.no_offload)
            .max_images(self.max_images)
            .max_image_memory(self.max_image_memory)
            .max_retained(self.max_retained)
            .max_relay_memory(self.max_relay_memory);
        options = self.spin.into_iter().fold(options, DriverOptions::spin);
        options = self.dir.iter().fold(options, DriverOptions::dir);
        options = self.archive.iter().fold(options, DriverOptions::archive);
        options = self.group.into_iter().fold(options, DriverOptions::group);
        options = self.xdp.iter().fold(options, DriverOptions::xdp);
        options = self.bind.into_iter().fold(options, DriverOptions::bind);
        if let (Some(node), Some(file)) = (&self.node, &self.topology) {
            options = options.mesh(node, Topology::load(file).map_err(DriverError::from)?);
        }
        if let Some(file) = &self.key_file {
            options = options.keys(Keys::load(file).map_err(DriverError::from)?);
        }
        Ok(options)
    }
}

fn bind_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map_err(|_| "write ADDRESS:PORT, such as 0.0.0.0:7001 or [::]:7001")
}

fn group_id(text: &str) -> Result<u32, String> {
    let by_name = CString::new(text).map_or(Ok(None), |name| look_up_group(&name));
    // `chown` treats the highest id as no group at all.
    let by_id = text.parse().ok().filter(|&id| id != u32::MAX);
    match (by_name, by_id) {
        // A number needs no group database, so it works even if the lookup fails.
        (Ok(Some(id)), _) | (_, Some(id)) => Ok(id),
        (Ok(None), None) => Err("there is no such group; `getent group` lists them".into()),
        (Err(error), None) => Err(format!("cannot look up the group: {error}")),
    }
}

fn look_up_group(name: &CStr) -> io::Result<Option<u32>> {
    // The buffer takes the names of all the group's members.
    let mut buffer = vec![0; 4 << 20];
    let mut entry = MaybeUninit::uninit();
    let mut found = ptr::null_mut();
    let (start, length) = (buffer.as_mut_ptr(), buffer.len());
    // SAFETY: `name` is a C string, `entry` and `found` are writable, and so are `length` bytes
    // at `start`.
    match unsafe { libc::getgrnam_r(name.as_ptr(), entry.as_mut_ptr(), start, length, &mut found) }
    {
        // SAFETY: after success, `found` is null or points to `entry`, which is then filled in.
        0 => Ok(unsafe { found.as_ref() }.map(|group| group.gr_gid)),
        // Some group databases report an unknown name as an error.
        libc::ENOENT | libc::ESRCH => Ok(None),
        code => Err(io::Error::from_raw_os_error(code)),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_defaults_are_the_librarys() {
        let command = <Settings as clap::Args>::augment_args(clap::Command::new("driver"));
        let matches = command.get_matches_from(["driver"]);
        let settings = <Settings as clap::FromArgMatches>::from_arg_matches(&matches).unwrap();
        let options = settings.options().unwrap();
        assert_eq!(format!("{options:?}"), format!("{:?}", DriverOptions::new()));
    }

    #[test]
    fn values_are_read_with_their_units() {
        assert_eq!(["64k", "2G", "1MB", "7"].map(size), [65536, 2 << 30, 1_000_000, 7].map(Ok));
        assert_eq!(spin_time("50us"), Ok(Some(Duration::from_micros(50))));
        let times = [Some(Duration::ZERO), Some(Duration::MAX), None];
        assert_eq!(["0", "forever", "auto"].map(spin_time), times.map(Ok));
        assert_eq!(["root", "4242"].map(group_id), [Ok(0), Ok(4242)]);
        assert!(group_id("no one").unwrap_err().contains("no such group"));
        assert!(size("big").is_err() && spin_time("50").is_err());
    }
}
