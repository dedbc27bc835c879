//! Loom models of the shipped log code.
