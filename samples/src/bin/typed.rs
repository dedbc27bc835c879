//! Sends an enum over a stream. One variant holds a queue's address, which its receiver then uses.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use termline_client::typed::{Decode, Typed};
use termline_client::{Client, Queue, QueueAddress};

const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
enum Order {
    Add(u32),
    Report { to: QueueAddress },
}

impl Typed for Order {
    const TAG: u32 = 1;
}

#[derive(Debug, Serialize, Deserialize)]
struct Total(u32);

impl Typed for Total {
    const TAG: u32 = 2;
}

fn main() -> anyhow::Result<()> {
    let client = Client::connect()?;
    let (mut subscription, mut publication) =
        (client.subscribe("ipc", 9)?, client.publish("ipc", 9)?);
    let mut inbox = Queue::temporary(&client)?.receiver()?;
    for order in [Order::Add(2), Order::Add(3), Order::Report { to: *inbox.queue().address() }] {
        publication.send_typed(&order, TIMEOUT)?;
    }

    let mut total = Total(0);
    let address = loop {
        match subscription.recv(TIMEOUT)?.decode()? {
            Order::Add(number) => total.0 += number,
            Order::Report { to } => break to,
        }
    };
    Queue::open(&client, &address)?.sender()?.send_typed(&total, TIMEOUT)?;

    let report = inbox.recv(TIMEOUT)?;
    println!("{:?}", report.decode::<Total>()?);
    if let Err(error) = report.decode::<Order>() {
        println!("as an order: {error}");
    }
    Ok(())
}
