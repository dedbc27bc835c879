//! A viewer that is slower than its camera shows only the newest frame, and never holds the camera
//! back.
//!
//! `frames camera COUNT` sends frames. `frames viewer` shows one for each line of its input.

use std::io::stdin;
use std::time::Duration;

use termline_client::{Client, SubscribeOptions};

const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    let args = Vec::from_iter(std::env::args().skip(1));
    match Vec::from_iter(args.iter().map(String::as_str))[..] {
        ["camera", count] => film(&Client::connect()?, count.parse()?),
        ["viewer"] => view(&Client::connect()?),
        _ => anyhow::bail!("usage: frames camera COUNT | frames viewer"),
    }
}

fn film(client: &Client, count: u8) -> anyhow::Result<()> {
    let mut camera = client.publish_topic("camera/front")?;
    for shade in 1..=count {
        camera.send(&vec![shade; 320 * 240], TIMEOUT)?;
    }
    eprintln!("filmed; press Enter to stop");
    stdin().read_line(&mut String::new())?;
    Ok(())
}

fn view(client: &Client) -> anyhow::Result<()> {
    let newest = SubscribeOptions::new().latest(true);
    let mut frames = client.subscribe_topic_with("camera/front", newest)?;
    eprintln!("ready");
    for line in stdin().lines() {
        line?;
        let frame = frames.recv(TIMEOUT)?;
        println!("{} pixels of shade {}", frame.len(), frame.first().unwrap_or(&0));
    }
    Ok(())
}
