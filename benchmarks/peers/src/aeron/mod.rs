//! Aeron's C driver and C client.
//!
//! | Driver | Client |
//! |---|---|
//! | [`DriverProcess`]: a process of its own | [`Client::connect`] |
//! | [`Driver`]: in this process, stepped by the caller | [`Client::stepping`] |
//!
//! Publications are `rusteron_client`'s own types, so nothing stands between a caller and `offer`.

mod client;
mod driver;
mod subscription;

pub use client::Client;
pub use driver::{Driver, DriverProcess};
pub use subscription::{End, Subscription};
