//! A publication of either product.

use std::ffi::CString;

use rusteron_client::{AeronExclusivePublication, AeronOfferError, AeronPublication};
use termline_client::{OfferError, Publication};

use super::{PATIENCE, drive};

pub enum Publisher {
    Termline(Box<Publication>),
    Aeron(AeronExclusivePublication),
    AeronShared(AeronPublication),
}

impl Publisher {
    pub fn termline(&mut self) -> &mut Publication {
        let Self::Termline(publication) = self else { panic!("not a Termline publication") };
        publication
    }

    pub fn aeron(&self) -> &AeronExclusivePublication {
        let Self::Aeron(publication) = self else { panic!("not an exclusive Aeron publication") };
        publication
    }

    /// Returns whether the message was taken.
    pub fn offer(&mut self, message: &[u8]) -> bool {
        match self {
            Self::Termline(publication) => termline_took(publication.offer(message)),
            Self::Aeron(publication) => aeron_took(publication.offer(message)),
            Self::AeronShared(publication) => aeron_took(publication.offer(message)),
        }
    }

    /// Offers messages until one is refused, and returns how many were taken.
    pub fn offer_some(&mut self, messages: &[Vec<u8>]) -> usize {
        messages.iter().take_while(|message| self.offer(message)).count()
    }

    /// Publishes messages for which there is room without any subscriber being polled.
    #[track_caller]
    pub fn send(&mut self, messages: &[Vec<u8>]) {
        let mut sent = 0;
        drive("room", || {
            sent += self.offer_some(&messages[sent..]);
            (sent == messages.len(), sent)
        });
    }

    /// Claims `length` bytes and gives them up, if there is room.
    pub fn abandon_claim(&mut self, length: usize) {
        let claim = match self {
            Self::Termline(publication) => {
                termline_took(publication.try_claim(length));
                return;
            }
            Self::Aeron(publication) => publication.try_claim_owned(length),
            Self::AeronShared(publication) => publication.try_claim_owned(length),
        };
        aeron_took(claim.map(|claim| claim.abort().unwrap()));
    }

    pub fn is_connected(&self) -> bool {
        match self {
            Self::Termline(publication) => publication.receivers() > 0,
            Self::Aeron(publication) => publication.is_connected(),
            Self::AeronShared(publication) => publication.is_connected(),
        }
    }

    pub fn position(&self) -> u64 {
        match self {
            Self::Termline(publication) => publication.position().0,
            Self::Aeron(publication) => publication.position() as u64,
            Self::AeronShared(publication) => publication.position() as u64,
        }
    }

    pub fn add_destination(&self, address: &str) {
        match self {
            Self::Termline(publication) => publication.add_destination(address).unwrap(),
            _ => self.aeron().add_destination(&destination(address), PATIENCE).unwrap(),
        }
    }

    pub fn remove_destination(&self, address: &str) {
        match self {
            Self::Termline(publication) => publication.remove_destination(address).unwrap(),
            _ => self.aeron().remove_destination(&destination(address), PATIENCE).unwrap(),
        }
    }
}

fn destination(address: &str) -> CString {
    CString::new(format!("aeron:udp?endpoint={address}")).unwrap()
}

fn termline_took<T>(result: Result<T, OfferError>) -> bool {
    result.inspect_err(|error| assert!(error.is_transient(), "{error}")).is_ok()
}

fn aeron_took<T>(result: Result<T, AeronOfferError>) -> bool {
    use AeronOfferError::{AdminAction, BackPressured, NotConnected};
    match result {
        Ok(_) => true,
        Err(AdminAction | BackPressured | NotConnected) => false,
        Err(error) => panic!("{error:?}"),
    }
}
