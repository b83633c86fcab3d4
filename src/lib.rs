//! The async runtime for Linux services.
