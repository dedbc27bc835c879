//! Publishes from one Tokio task and receives in another, both on a single thread.

use std::io::{Write, stdout};
use std::time::Duration;

use termline_client::{AsyncPublication, AsyncSubscription, Client, Event};
use tokio::time::timeout;

const TIMEOUT: Duration = Duration::from_secs(60);

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    // Set-up waits for the driver's answers, so it is kept off the runtime's thread.
    let set_up = tokio::task::spawn_blocking(|| {
        let client = Client::connect()?;
        anyhow::Ok((client.publish("ipc", 1)?, client.subscribe("ipc", 1)?))
    });
    let (publication, subscription) = set_up.await??;
    let mut publication = AsyncPublication::new(publication)?;
    let mut subscription = AsyncSubscription::new(subscription)?;

    let publisher = tokio::spawn(async move {
        for number in 0..3 {
            publication.send(format!("message {number}\n").as_bytes()).await?;
        }
        publication.flush().await
    });

    // For messages alone there is `recv`, and the subscription is also a `Stream` of them.
    loop {
        match timeout(TIMEOUT, subscription.next_event()).await?? {
            Event::Message(message) => stdout().write_all(&message)?,
            Event::SessionEnded(_) => break,
            _ => {}
        }
    }
    Ok(writeln!(stdout(), "receivers that have everything: {}", publisher.await??)?)
}
