//! A work queue: three workers share ten jobs. Each could as well be a process, on any node.

use std::time::Duration;

use termline_client::{Client, Error, Queue, QueueError};

fn main() -> anyhow::Result<()> {
    let queue = Queue::create(&Client::connect()?, "squares")?;
    let workers = [(); 3].map(|()| {
        let queue = queue.clone();
        std::thread::spawn(move || work(&queue))
    });

    let mut sender = queue.sender()?;
    for job in 1..=10u8 {
        sender.send(&[job], Duration::from_secs(60))?;
    }
    // From another node, this waits until all of them are in the queue.
    sender.flush(Duration::from_secs(60))?;
    drop(sender);
    // The workers finish what waits, and are then released.
    queue.flush()?;

    let mut sum = 0;
    for worker in workers {
        sum += worker.join().expect("no worker panics")?;
    }
    println!("the squares add up to {sum}");
    Ok(queue.destroy(false)?)
}

fn work(queue: &Queue) -> Result<u32, Error> {
    let (mut receiver, mut sum) = (queue.receiver()?, 0);
    loop {
        match receiver.recv(Duration::MAX) {
            // Dropping the job releases it. If the worker died first, another would get it.
            Ok(job) => sum += u32::from(job[0]).pow(2),
            Err(Error::Queue(QueueError::Flushed)) => return Ok(sum),
            Err(error) => return Err(error),
        }
    }
}
