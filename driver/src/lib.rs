//! The Termline media driver, for embedding in an application.
//!
//! The driver makes and removes the logs that publishers and subscribers share, and carries them
//! over UDP. Messages between processes on one host never pass through it.
//!
//! ```
//! use std::time::Duration;
//! use termline_client::Client;
//! use termline_driver::{Driver, DriverOptions};
//!
//! # let dir = tempfile::tempdir()?;
//! # let dir = dir.path();
//! let driver = Driver::start(DriverOptions::new().dir(dir))?;
//! let client = Client::connect_to(driver.dir())?;
//! let mut subscription = client.subscribe("udp://127.0.0.1:0", 1)?;
//! let address = subscription.local_address().expect("a UDP subscription has an address");
//! let mut publication = client.publish(format!("udp://{address}"), 1)?;
//!
//! publication.send(b"hello", Duration::from_secs(10))?;
//! assert_eq!(subscription.recv(Duration::from_secs(10))?.payload(), b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Threads
//!
//! The *conductor* thread serves clients, creates and removes files, and starts name look-ups.
//! Network traffic moves on one more thread, on two ([`Threading::Dedicated`]), or on the
//! application's own thread ([`Driver::stepped`]). Each recording has a thread for its disk work.
//! All of these threads sleep when there is nothing to do.
//!
//! Errors that concern no single client are logged through `tracing`, and kept in [`stats::Stats`].

mod archive;
mod conductor;
mod counters;
mod directory;
mod driver;
mod epoll;
mod error;
#[cfg(fuzzing)]
pub mod fuzzing;
mod keeper;
mod mailbox;
mod net;
mod options;
mod protocol;
mod secure;
mod services;
#[cfg(any(test, fuzzing))]
#[cfg_attr(not(test), allow(unused, reason = "the fuzz targets need only part of it"))]
mod sim;
pub mod stats;
#[doc(hidden)]
pub mod text_file;
mod topology;

pub use archive::{Listing, default_archive, stored_mirroring};
pub use driver::{Driver, Stepper, Stopper};
pub use error::DriverError;
pub use options::{DriverOptions, Threading};
pub use secure::{KeyError, Keys};
pub use services::{Report, ReportError};
pub use topology::{Topology, TopologyError};

/// A number that differs from call to call and from run to run. The keys of the standard hasher
/// come from the operating system.
fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}
