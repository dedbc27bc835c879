//! Request and reply. `request serve` shouts back whatever it is asked, and any number of them share
//! the work. `request call NODE WORD...` asks for every word at once; NODE is `-` for this host.

use std::time::Duration;

use termline_client::{Caller, Client, Error, Queue, Reason, Server};

const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match &arguments[..] {
        [role] if role == "serve" => serve(&Client::connect()?),
        [role, node, words @ ..] if role == "call" => call(&Client::connect()?, node, words),
        _ => anyhow::bail!("usage: request serve | request call NODE WORD..."),
    }
}

fn serve(client: &Client) -> anyhow::Result<()> {
    let queue = match Queue::create(client, "shout") {
        Err(Error::Refused { reason: Reason::Conflict, .. }) => Queue::find(client, "shout")?,
        created => created?,
    };
    let mut server = Server::new(&queue)?;
    eprintln!("ready");
    loop {
        server.serve(Duration::MAX, |request| request.to_ascii_uppercase())?;
    }
}

fn call(client: &Client, node: &str, words: &[String]) -> anyhow::Result<()> {
    let queue = match node {
        "-" => Queue::find(client, "shout")?,
        node => Queue::find_on(client, node, "shout")?,
    };
    let mut caller = Caller::new(&queue)?;
    let calls = words.iter().map(|word| caller.start(word.as_bytes(), TIMEOUT));
    for call in calls.collect::<Result<Vec<_>, _>>()? {
        println!("{}", caller.wait(&call, TIMEOUT)?.escape_ascii());
    }
    Ok(())
}
