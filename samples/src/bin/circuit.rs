//! An echo service on a mesh: `circuit serve` on one node, `circuit call NODE WORD...` on any.

use std::time::Duration;

use anyhow::bail;
use termline_client::{Circuit, Client, Error, Incoming, Listener};

const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match &arguments[..] {
        [role] if role == "serve" => serve(&Client::connect()?),
        [role, node, words @ ..] if role == "call" => call(&Client::connect()?, node, words),
        _ => bail!("usage: circuit serve | circuit call NODE WORD..."),
    }
}

fn serve(client: &Client) -> anyhow::Result<()> {
    let listener = Listener::bind(client, "echo")?;
    eprintln!("ready");
    loop {
        let request = listener.accept(Duration::MAX)?;
        std::thread::spawn(move || {
            let peer = request.peer().to_owned();
            let Err(end) = answer(request);
            println!("{peer}: {end}");
        });
    }
}

fn answer(request: Incoming) -> Result<std::convert::Infallible, Error> {
    let (mut publication, mut subscription) = request.accept(TIMEOUT)?.split();
    loop {
        publication.send(&subscription.recv(Duration::MAX)?, TIMEOUT)?;
    }
}

fn call(client: &Client, node: &str, words: &[String]) -> anyhow::Result<()> {
    let mut circuit = Circuit::connect(client, node, "echo", TIMEOUT)?;
    for word in words {
        circuit.send(word.as_bytes(), TIMEOUT)?;
        println!("{}", String::from_utf8_lossy(&circuit.recv(TIMEOUT)?));
    }
    Ok(())
}
