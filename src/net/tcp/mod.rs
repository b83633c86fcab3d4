//! The halves of a [`TcpStream`].

pub(super) mod listener;
pub(super) mod socket;
pub(super) mod stream;

use std::net::SocketAddr;

use super::TcpStream;

super::halves::halves! {
    TcpStream, SocketAddr,
    /// # let listener = sdev::net::TcpListener::bind("127.0.0.1:0").await?;
    /// # let stream = sdev::net::TcpStream::connect(listener.local_addr()?).await?;
    /// # let (peer, _) = listener.accept().await?;
}
