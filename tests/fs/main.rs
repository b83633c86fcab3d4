//! Files and folders, on real file systems.

#[path = "../faults/namespaces.rs"]
#[allow(dead_code)]
mod namespaces;
#[path = "../support/mod.rs"]
mod support;

mod cache;
mod fixtures;
mod folders;
mod fuse;
mod paths;
mod position;
mod replace;
mod slow;
mod special;
#[cfg(feature = "tokio")]
mod tokio_traits;
mod writes;
