//! The `_typed` form of each call that sends.

use std::time::Duration;

use serde::Serialize;

use super::Typed;
use super::codec::with_encoded;
use crate::{Circuit, DatagramSocket, Delivery, Error, Publication, Sequence};

impl Publication {
    /// As [`send`](Self::send), for a value.
    ///
    /// # Errors
    /// As for [`send`](Self::send) and [`encode`](super::encode).
    pub fn send_typed<T: Typed + Serialize>(
        &mut self,
        value: &T,
        timeout: Duration,
    ) -> Result<Sequence, Error> {
        with_encoded(value, |bytes| self.send(bytes, timeout))
    }

    /// As [`offer`](Self::offer), for a value.
    ///
    /// # Errors
    /// [`Error::Offer`] as for [`offer`](Self::offer), and as for [`encode`](super::encode).
    pub fn offer_typed<T: Typed + Serialize>(&mut self, value: &T) -> Result<Sequence, Error> {
        with_encoded(value, |bytes| Ok(self.offer(bytes)?))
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
        with_encoded(value, |bytes| self.send(bytes, timeout))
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
        with_encoded(value, |bytes| self.send_to(node, port, bytes, timeout))
    }
}
