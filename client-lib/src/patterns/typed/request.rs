//! The `_typed` form of each call of request and reply.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::codec::{Scope, with_encoded};
use super::{Decode, Typed};
use crate::patterns::request::FailureNotice;
use crate::{Call, Caller, Envelope, Error, Replied, Request, Server};

impl Caller {
    /// As [`call`](Self::call), from a value to a value.
    ///
    /// # Errors
    /// As for [`call`](Self::call) and [`QueueSender::send_typed`](crate::QueueSender::send_typed),
    /// and [`Error::Type`] if the reply is no `R`.
    pub fn call_typed<'a, R: Typed + Deserialize<'a>>(
        &'a mut self,
        request: &(impl Typed + Serialize),
        timeout: Duration,
    ) -> Result<R, Error> {
        let (scope, envelope) = (Scope::of(self.queue().address()), envelope_of(request));
        let reply = with_encoded(request, scope, |bytes| self.call_with(envelope, bytes, timeout))?;
        Ok(reply.payload().decode()?)
    }

    /// As [`start`](Self::start), for a value.
    ///
    /// # Errors
    /// As for [`start`](Self::start) and [`QueueSender::send_typed`](crate::QueueSender::send_typed).
    pub fn start_typed<T: Typed + Serialize>(
        &mut self,
        request: &T,
        timeout: Duration,
    ) -> Result<Call, Error> {
        let scope = Scope::of(self.queue().address());
        with_encoded(request, scope, |bytes| self.start_with(Envelope::new(T::TAG), bytes, timeout))
    }
}

fn envelope_of<T: Typed>(_: &T) -> Envelope<'static> {
    Envelope::new(T::TAG)
}

impl Server {
    /// As [`serve`](Self::serve), from a value to a value. A request that is no `T` is
    /// [refused](Replied::Refused), and its caller gets
    /// [`RequestError::WrongType`](crate::RequestError::WrongType).
    ///
    /// # Errors
    /// As for [`recv`](Self::recv) and [`Request::reply_typed`].
    pub fn serve_typed<T: Typed + DeserializeOwned, R: Typed + Serialize>(
        &mut self,
        timeout: Duration,
        handler: impl FnOnce(T) -> R,
    ) -> Result<Replied, Error> {
        self.serve_typed_with(timeout, |value, _| handler(value))
    }

    /// As [`serve_typed`](Self::serve_typed), for a handler that also sees the request, and so
    /// whether it [may be a repeat](Request::is_redelivered).
    ///
    /// # Errors
    /// As for [`serve_typed`](Self::serve_typed).
    pub fn serve_typed_with<T: Typed + DeserializeOwned, R: Typed + Serialize>(
        &mut self,
        timeout: Duration,
        handler: impl FnOnce(T, &Request) -> R,
    ) -> Result<Replied, Error> {
        let request = self.recv(timeout)?;
        let Ok(value) = request.decode() else {
            request.refuse(FailureNotice::WrongType);
            return Ok(Replied::Refused);
        };
        request.reply_typed(&handler(value, &request))
    }
}

impl Request<'_> {
    /// As [`reply`](Self::reply), for a value.
    ///
    /// # Errors
    /// As for [`encode`](super::encode), but a local-only queue's callers take any address.
    pub fn reply_typed<T: Typed + Serialize>(&self, reply: &T) -> Result<Replied, Error> {
        let scope = self.reply_address().as_ref().map_or(Scope::Host, Scope::of);
        with_encoded(reply, scope, |bytes| self.reply_with(Envelope::new(T::TAG), bytes))
    }
}
