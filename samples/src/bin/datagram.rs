//! Sends an exactly-once datagram to a port of this node. Any other node is reached the same way.

use std::time::Duration;

use termline_client::{Client, DatagramSocket};

const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    let client = Client::connect()?;
    let (inbox, sender) =
        (DatagramSocket::bind(&client, "inbox")?, DatagramSocket::ephemeral(&client)?);
    for port in ["inbox", "elsewhere"] {
        println!("to {port}: {:?}", sender.send_to(inbox.node(), port, b"hello", TIMEOUT)?);
    }
    let datagram = inbox.recv(TIMEOUT)?;
    println!("from {}: {}", datagram.node, String::from_utf8_lossy(&datagram.payload));
    Ok(())
}
