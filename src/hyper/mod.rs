//! What [hyper] asks of a runtime. Needs the feature `hyper`.
//!
//! | hyper needs | sdev has |
//! |---|---|
//! | I/O | [`TcpStream`](crate::net::TcpStream) and [`UnixStream`](crate::net::UnixStream) as they are; [`Io`] around anything else, such as TLS |
//! | A timer, for its timeouts | [`Timer`] |
//! | An executor, for HTTP/2 | [`Executor`] |
//!
//! ```no_run
//! use hyper::server::conn::http1;
//! use hyper::{Response, service::service_fn};
//! use sdev::{hyper::Timer, net::TcpListener};
//!
//! #[sdev::main]
//! async fn main() -> std::io::Result<()> {
//!     let listener = TcpListener::bind("127.0.0.1:8080").await?;
//!     let hello = service_fn(async |_| hyper::Result::Ok(Response::new(String::from("Hello\n"))));
//!     loop {
//!         let (stream, _) = listener.accept().await?;
//!         sdev::spawn(http1::Builder::new().timer(Timer::new()).serve_connection(stream, hello));
//!     }
//! }
//! ```

mod executor;
mod io;
mod timer;

pub use executor::Executor;
pub use io::Io;
pub use timer::Timer;
