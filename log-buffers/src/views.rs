//! The views of a log. Each borrows the [`Log`], costs nothing at run time, and has one job.
//!
//! A view's methods are in the module for that job.

use crate::trailer::Trailer;
use crate::{Log, LogParams};

/// Defines each view, and the method of [`Log`] that returns it.
macro_rules! views {
    ($($(#[$doc:meta])* $method:ident -> $view:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy)]
        pub struct $view<'a> {
            pub(crate) log: &'a Log,
        }

        impl<'a> $view<'a> {
            #[inline(always)]
            #[allow(dead_code, reason = "not every view needs it")]
            pub(crate) fn params(self) -> &'a LogParams {
                self.log.params()
            }

            #[inline(always)]
            pub(crate) fn trailer(self) -> &'a Trailer {
                self.log.trailer()
            }
        }

        impl Log {
            $(#[$doc])*
            #[inline(always)]
            pub fn $method(&self) -> $view<'_> {
                $view { log: self }
            }
        }
    )*};
}

views! {
    /// A view of a log's committed frames and their index.
    frames -> Frames;
    /// A view of a log's terms: which term is being written, and which can be reused.
    terms -> Terms;
    /// A view of a log's reader slots, which adds, moves and frees them.
    readers -> ReaderSlots;
    /// A view of a log's receivers, present and departed: how many there are and what they have taken.
    receivers -> Receivers;
    /// A view of the reader slots that stand for receivers on other hosts.
    remotes -> RemoteSlots;
    /// A view of a log's writer slots, which adds and frees them.
    writers -> WriterSlots;
    /// A view of a log that is a queue: its cursor, its receivers and its counts.
    queue -> Queue;
}
