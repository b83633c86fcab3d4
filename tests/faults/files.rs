//! Scenarios for files.
