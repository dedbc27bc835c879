//! Messaging patterns, each a thin layer on `stream`.

/// Implements `Debug` for a type that shows only the listed fields.
macro_rules! impl_debug {
    ($type:ident $(<$lifetime:lifetime>)?, |$this:ident| $($field:ident: $value:expr),+) => {
        impl std::fmt::Debug for $type $(<$lifetime>)? {
            fn fmt(&$this, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut fields = f.debug_struct(stringify!($type));
                fields$(.field(stringify!($field), &$value))+.finish_non_exhaustive()
            }
        }
    };
}

pub(crate) mod chunk;
pub(crate) mod circuit;
pub(crate) mod datagram;
pub mod group;
pub(crate) mod node;
pub(crate) mod queue;
pub(crate) mod recording;
pub(crate) mod replay;
pub(crate) mod request;
#[cfg(feature = "serde")]
pub mod typed;
