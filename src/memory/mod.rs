//! Memory that goes back to the kernel after a burst. `task::tidy` decides when.

mod slots;
mod spares;
#[cfg(test)]
mod tests;

pub(crate) use slots::{Slots, truncate};
pub(crate) use spares::Spares;
