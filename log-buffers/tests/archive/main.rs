//! Recordings, through the public API and on real files.
#![cfg(not(loom))]

mod bookmarks;
mod consumers;
mod damage;
mod follow;
mod format;
mod full_disk;
mod mirrors;
mod recovery;
mod retention;
mod seek;
mod store;
mod support;
mod topics;
