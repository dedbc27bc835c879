//! Numbers that must not be mixed up.

use std::fmt;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl From<$inner> for $name {
            fn from(value: $inner) -> Self {
                Self(value)
            }
        }
    };
}

number! {
    /// A count of bytes from the start of a session, headers and padding included.
    /// It is the same on every host.
    Position(u64)
}

number! {
    /// A count of messages from the start of a session or a recording. The first is 0.
    Sequence(u64)
}

number! {
    /// Names one publication's run of a stream.
    SessionId(i32)
}

number! {
    /// Names one stream among those that share a channel.
    StreamId(i32)
}
