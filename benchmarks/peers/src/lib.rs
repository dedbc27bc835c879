//! Other products, wrapped so that tests and benchmarks can run them beside Termline.
//!
//! `tests/aeron` is the interoperation suite, and `./check` runs it. `compare` is the
//! comparison, and `./run` runs that.

pub mod aeron;
