//! A model of the memory under a log, for loom.
