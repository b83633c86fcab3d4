//! Scenarios for sockets and passed descriptors.
