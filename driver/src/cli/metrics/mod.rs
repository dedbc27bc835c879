//! The Prometheus endpoint of `termline driver --metrics`.

mod exposition;
mod server;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use termline_driver::Driver;

use super::Failure;
use super::console::note;

/// Reads `[ADDRESS:]PORT`. A bare port is on loopback.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = text.parse::<u16>().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    on_loopback
        .or_else(|_| text.parse())
        .map_err(|_| "write a port, or an IP address and a port: 9464, 0.0.0.0:9464 or [::1]:9464")
}

/// Binds the port, without serving it yet.
pub fn bind(address: SocketAddr) -> Result<TcpListener, Failure> {
    let bound = TcpListener::bind(address).and_then(|it| it.set_nonblocking(true).map(|()| it));
    let bound = bound.map_err(|error| match error.kind() {
        // The system's message contains "already", which scripts would mistake for "ready".
        std::io::ErrorKind::AddrInUse => std::io::Error::other("it is in use; choose another"),
        _ => error,
    });
    bound.map_err(Failure::io(format!("serve metrics at {address}")))
}

/// Serves on a new thread until the process ends.
pub fn serve(listener: TcpListener, driver: &Arc<Driver>) -> Result<(), Failure> {
    let address = listener.local_addr().map_err(Failure::io("serve metrics"))?;
    let driver = Arc::downgrade(driver);
    let page = move || Some(exposition::render(&driver.upgrade()?.stats()?));
    let thread = std::thread::Builder::new().name("termline-metrics".into());
    thread.spawn(move || server::run(&listener, page)).map_err(Failure::io("start a thread"))?;
    note(format_args!("metrics are at http://{address}/metrics"));
    Ok(())
}
