//! TCP, UDP and Unix sockets.
//!
//! Every socket is `Send + Sync`, and any number of tasks may wait on it at once. They take
//! turns, by priority and then in the order they came. Used on another thread, a socket moves to
//! that thread's loop. Writing never raises `SIGPIPE`. With the feature `tokio`, the streams have
//! tokio's I/O traits beside those of `futures_io`.
//!
//! ```
//! use futures::{AsyncReadExt, AsyncWriteExt};
//! use sdev::net::{TcpListener, TcpStream};
//!
//! # sdev::block_on(async {
//! let listener = TcpListener::bind("127.0.0.1:0").await?;
//! let mut client = TcpStream::connect(listener.local_addr()?).await?;
//! let (mut server, _) = listener.accept().await?;
//!
//! client.write_all(b"hello").await?;
//! client.close().await?;
//! let mut text = String::new();
//! server.read_to_string(&mut text).await?;
//! assert_eq!(text, "hello");
//! # std::io::Result::Ok(()) }).unwrap();
//! ```

mod accept;
mod datagram;
mod halves;
mod race;
mod received;
mod resolve;
mod socket;
mod stream;
pub mod tcp;
mod udp;
pub mod unix;

pub use received::{Received, UCred};
pub use resolve::{ToSocketAddrs, lookup_host};
pub use tcp::listener::TcpListener;
pub use tcp::socket::TcpSocket;
pub use tcp::stream::TcpStream;
pub use udp::UdpSocket;
pub use unix::datagram::UnixDatagram;
pub use unix::listener::UnixListener;
pub use unix::stream::UnixStream;
