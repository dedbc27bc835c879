//! The `_typed` form of each call that sends.

use std::time::Duration;

use serde::Serialize;

use super::Typed;
use super::codec::{Scope, with_encoded};
use crate::patterns::group::{Group, To};
use crate::stream::channel::Media;
use crate::{
    Circuit, DatagramSocket, Delivery, Envelope, Error, Publication, QueueSender, Sequence,
};

impl Publication {
    /// As [`send`](Self::send), for a value.
    ///
    /// # Errors
    /// As for [`send`](Self::send) and [`encode`](super::encode), but `ipc` takes any address.
    pub fn send_typed<T: Typed + Serialize>(
        &mut self,
        value: &T,
        timeout: Duration,
    ) -> Result<Sequence, Error> {
        with_encoded(value, self.scope(), |bytes| self.send(bytes, timeout))
    }

    /// As [`offer`](Self::offer), for a value.
    ///
    /// # Errors
    /// [`Error::Offer`] as for [`offer`](Self::offer), and as for [`encode`](super::encode).
    pub fn offer_typed<T: Typed + Serialize>(&mut self, value: &T) -> Result<Sequence, Error> {
        with_encoded(value, self.scope(), |bytes| Ok(self.offer(bytes)?))
    }

    fn scope(&self) -> Scope {
        if self.spec.channel.media() == Media::Ipc { Scope::Host } else { Scope::Anywhere }
    }
}

impl Circuit {
    /// As [`send`](Self::send), for a value.
    ///
    /// # Errors
    /// As for [`send`](Self::send) and [`encode`](super::encode).
    pub fn send_typed<T: Typed + Serialize>(
        &mut self,
        value: &T,
        timeout: Duration,
    ) -> Result<Sequence, Error> {
        with_encoded(value, Scope::Anywhere, |bytes| self.send(bytes, timeout))
    }
}

impl DatagramSocket {
    /// As [`send_to`](Self::send_to), for a value.
    ///
    /// # Errors
    /// As for [`send_to`](Self::send_to) and [`encode`](super::encode).
    pub fn send_typed_to<T: Typed + Serialize>(
        &self,
        node: &str,
        port: &str,
        value: &T,
        timeout: Duration,
    ) -> Result<Delivery, Error> {
        with_encoded(value, Scope::Anywhere, |bytes| self.send_to(node, port, bytes, timeout))
    }
}

impl QueueSender {
    /// As [`send`](Self::send), for a value. Its tag is also the envelope's type.
    ///
    /// # Errors
    /// As for [`send`](Self::send) and [`encode`](super::encode), but a local-only queue takes any
    /// address.
    pub fn send_typed<T: Typed + Serialize>(
        &mut self,
        value: &T,
        timeout: Duration,
    ) -> Result<(), Error> {
        let scope = Scope::of(self.address());
        with_encoded(value, scope, |bytes| self.send_with(Envelope::new(T::TAG), bytes, timeout))
    }
}

impl Group {
    /// As [`send`](Self::send), for a value.
    ///
    /// # Errors
    /// As for [`send`](Self::send) and [`encode`](super::encode).
    pub fn send_typed<T: Typed + Serialize>(
        &self,
        to: To,
        value: &T,
        timeout: Duration,
    ) -> Result<(), Error> {
        with_encoded(value, Scope::Anywhere, |bytes| self.send(to, bytes, timeout))
    }
}
