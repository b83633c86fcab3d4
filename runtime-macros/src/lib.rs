//! The `main` and `test` attributes of the sdev runtime.
