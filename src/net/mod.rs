//! TCP, UDP and Unix sockets.
//!
//! Every socket is `Send + Sync`, and any number of tasks may wait on it at once. Used on another
//! thread, it moves to that thread's loop. Dropping one of its futures loses no data and no
//! connection. Writing never raises `SIGPIPE`.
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
mod resolve;
mod socket;
mod stream;
mod tcp;
mod udp;
mod unix;

pub use resolve::{ToSocketAddrs, lookup_host};
pub use tcp::{TcpListener, TcpStream};
pub use udp::UdpSocket;
pub use unix::{UCred, UnixDatagram, UnixListener, UnixStream};
