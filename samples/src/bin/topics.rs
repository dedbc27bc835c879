//! Publishes many names on one pattern, and reads them in three ways: one name, the retained values
//! after the publisher has gone, and only the newest of each name.

use std::io::{Write, stdout};
use std::time::Duration;

use termline_client::{Client, Message, SubscribeOptions, TopicOptions};

const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> anyhow::Result<()> {
    let client = Client::connect()?;
    // This subscriber gets every message of one name.
    let mut gold = client.subscribe_topic("prices/gold")?;
    // This one gets the newest of each name whenever it looks, and never holds the publisher back.
    let mut board =
        client.subscribe_topic_with("prices/*", SubscribeOptions::new().latest(true))?;

    // All names under the pattern share one log and one order.
    let mut prices = client.publish_topic_with("prices/**", TopicOptions::new().retain(true))?;
    for (name, price) in [("prices/gold", "2650"), ("prices/tin", "31"), ("prices/gold", "2651")] {
        prices.to(name)?.send(price.as_bytes(), TIMEOUT)?;
    }
    for _ in 0..2 {
        show("every", &gold.recv(TIMEOUT)?)?;
    }
    for _ in 0..2 {
        show("newest", &board.recv(TIMEOUT)?)?;
    }
    writeln!(stdout(), "skipped: {}", board.skipped())?;
    prices.flush(TIMEOUT)?;
    drop(prices);

    // The driver keeps the last message of each name, until it is replaced or cleared.
    show("retained", &client.subscribe_topic("prices/tin")?.recv(TIMEOUT)?)?;
    Ok(writeln!(stdout(), "cleared: {}", client.clear_retained("prices/**")?)?)
}

fn show(how: &str, message: &Message<'_>) -> std::io::Result<()> {
    let name = message.topic().unwrap_or_default();
    writeln!(stdout(), "{how}: {name} is {}", message.escape_ascii())
}
