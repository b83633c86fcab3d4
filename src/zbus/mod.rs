//! D-Bus on the loop, through [zbus]. Needs the feature `zbus`, and Rust 1.89.
//!
//! With a [`Runtime`], a connection's I/O, timers and handlers run on sdev's loop, with no other
//! runtime and no thread. Without one, zbus runs handlers on a thread of its own, where sdev's
//! futures never complete. Turn zbus's default features off, so that forgetting it is an error:
//!
//! ```toml
//! zbus = { version = "6.7", default-features = false, features = ["proxy", "service"] }
//! ```

mod io;
mod runtime;
mod task;

pub use runtime::Runtime;
