//! Meshes on loopback, whose nodes are named by their numbers.

use std::net::UdpSocket;

use crate::Result;

/// The text of a topology of `count` nodes, on ports that were free a moment ago.
pub fn topology(count: usize, links: impl IntoIterator<Item = [usize; 2]>) -> Result<String> {
    let sockets = (0..count).map(|_| UdpSocket::bind("127.0.0.1:0"));
    let sockets = sockets.collect::<std::io::Result<Vec<_>>>()?;
    let links = Vec::from_iter(links.into_iter().map(|ends| ends.map(|end| end.to_string())));
    let mut text = format!("links = {links:?}\n[nodes]\n");
    for (node, socket) in sockets.iter().enumerate() {
        text += &format!("{node} = {{ address = \"{}\" }}\n", socket.local_addr()?);
    }
    Ok(text)
}

/// The links of `count` nodes in a row.
pub fn row(count: usize) -> impl Iterator<Item = [usize; 2]> {
    (1..count).map(|node| [node - 1, node])
}
