//! A model of the bell and the barriers, for loom.
