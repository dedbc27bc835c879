//! The Termline media driver.
