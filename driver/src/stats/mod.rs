//! A driver's statistics: the types of [`termline_client::stats`], which clients can use without
//! this crate.

mod diagnosis;

pub(crate) use diagnosis::diagnosed;
pub use termline_client::stats::*;

/// What to call a stream in a line for people. A topic is its name alone.
#[doc(hidden)]
pub fn subject(topic: Option<&str>, channel: &str, stream: i32) -> String {
    topic.map_or_else(|| format!("{channel} stream {stream}"), |name| format!("topic:{name}"))
}

/// The greatest age that a session's readers have measured, in seconds.
#[doc(hidden)]
pub fn greatest_age(session: &SessionStats) -> Option<f64> {
    session.readers.iter().filter_map(|reader| reader.age_seconds).reduce(f64::max)
}

/// A struct expression for the types above, which are `#[non_exhaustive]` and so allow none outside
/// their own crate. Fields that are not given come from the base, or else have their defaults.
macro_rules! build {
    ($type:ident { $($field:ident $(: $value:expr)?),* $(,)? }) => {
        $crate::stats::build!($type { $($field $(: $value)?,)* ..$type::default() })
    };
    ($type:ident { $($field:ident $(: $value:expr)?,)* ..$base:expr }) => {{
        let mut built: $type = $base;
        $(built.$field = $crate::stats::build!(@value $field $($value)?);)*
        built
    }};
    (@value $field:ident) => { $field };
    (@value $field:ident $value:expr) => { $value };
}
pub(crate) use build;
