//! A driver's statistics: the types of [`termline_client::stats`], which clients can use without
//! this crate.

mod diagnosis;

pub(crate) use diagnosis::diagnosed;
pub use termline_client::stats::*;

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
