//! A caller, and a server that echoes.

use std::time::Duration;

use termline_benchmarks::{Result, Role, Transport};
use termline_client::{Call, Caller, Client, Queue, Replied, Server};

pub fn call(client: &Client, role: &Role) -> Result<()> {
    let caller = Caller::new(&Queue::open(client, &role.exchange("")?.parse()?)?)?;
    role.run(&mut Calling { caller, call: None })
}

pub fn serve(client: &Client, role: &Role) -> Result<()> {
    let server = Server::new(&Queue::create(client, "echo")?)?;
    role.exchange(&server.queue().address().to_string())?;
    role.run(&mut Serving(server))
}

struct Calling {
    caller: Caller,
    call: Option<Call>,
}

impl Transport for Calling {
    #[inline]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        // With one in flight there is always room.
        self.call = Some(self.caller.start(message, Duration::ZERO)?);
        Ok(true)
    }

    #[inline]
    fn poll(&mut self, _: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        if let Some(reply) = self.caller.try_wait(self.call.as_ref().ok_or("no call was made")?)? {
            handler(0, &reply);
            self.call = None;
        }
        Ok(())
    }
}

/// A request is held until it has its reply, so the echo is sent from within the poll.
struct Serving(Server);

impl Transport for Serving {
    #[inline]
    fn try_send(&mut self, _: usize, _: &[u8]) -> Result<bool> {
        Ok(true)
    }

    #[inline]
    fn poll(&mut self, _: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        let Some(request) = self.0.try_recv()? else { return Ok(()) };
        handler(0, &request);
        match request.reply(&request)? {
            Replied::Sent => Ok(()),
            other => Err(format!("a reply was {other:?}").into()),
        }
    }
}
