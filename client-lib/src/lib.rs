//! The Termline client library.
