//! `termline keygen`.

use std::path::PathBuf;

use termline_driver::{DriverError, Keys};

use super::Failure;
use super::console::{logger, note};

const EXAMPLES: &str = "\
Examples:
  termline keygen cluster.key           then copy it to every host
  termline driver --key-file cluster.key

To change the key without a pause:
  1. termline keygen --add cluster.key  then copy it to every host, and send each driver SIGHUP
  2. delete the old key's line          then copy it and send SIGHUP again";

/// Write a new shared key, for encrypted links
///
/// The file has mode 0600. Whoever has it can read and forge the traffic of all who use it.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The file, which must not exist
    file: PathBuf,

    /// Add the key to an existing file, so that drivers take either
    #[arg(long)]
    add: bool,
}

pub fn run(Args { file, add }: Args) -> Result<(), Failure> {
    // The logger prints the warning about a key file that other users can read.
    logger().without_time().init();
    if add { Keys::add_to(&file) } else { Keys::create(&file) }.map_err(DriverError::from)?;
    note(format_args!("wrote a new key to {file:?}"));
    Ok(())
}
