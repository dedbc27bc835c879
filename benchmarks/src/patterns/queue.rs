//! A queue with one sender and one receiver, which takes and releases each message by itself.

use termline_benchmarks::{Result, Role, Transport};
use termline_client::{Client, Error, OfferError, Queue, QueueReceiver, QueueSender};

pub fn send(client: &Client, role: &Role) -> Result<()> {
    role.run(&mut Sending(Queue::open(client, &role.exchange("")?.parse()?)?.sender()?))
}

pub fn receive(client: &Client, role: &Role) -> Result<()> {
    let receiver = Queue::create(client, "work")?.receiver()?;
    role.exchange(&receiver.queue().address().to_string())?;
    role.run(&mut Receiving(receiver))
}

struct Sending(QueueSender);

impl Transport for Sending {
    #[inline(always)]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        match self.0.try_send(message) {
            Ok(()) => Ok(true),
            Err(Error::Offer(OfferError::BackPressure)) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn poll(&mut self, _: usize, _: impl FnMut(usize, &[u8])) -> Result<()> {
        Err("the sender of a queue receives nothing".into())
    }
}

struct Receiving(QueueReceiver);

impl Transport for Receiving {
    fn try_send(&mut self, _: usize, _: &[u8]) -> Result<bool> {
        Err("the receiver of a queue sends nothing".into())
    }

    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        for _ in 0..limit {
            let Some(message) = self.0.try_recv()? else { break };
            handler(0, &message);
        }
        Ok(())
    }
}
