//! The server of sdev's `examples/http.rs`, on tokio.

use std::convert::Infallible;
use std::io;
use std::os::fd::FromRawFd;

use http_body_util::Full;
use hyper::Response;
use hyper::body::Bytes;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, LocalOptions};

fn main() -> io::Result<()> {
    if std::env::var("LISTEN_PID") != Ok(std::process::id().to_string()) {
        return Err(io::Error::other("this server needs an activation socket"));
    }
    // SAFETY: an activated process owns descriptor 3, and nothing else here takes it.
    let listener = unsafe { std::net::TcpListener::from_raw_fd(3) };
    listener.set_nonblocking(true)?;
    let runtime = Builder::new_current_thread()
        .enable_all()
        .build_local(LocalOptions::default())?;
    runtime.block_on(async { serve(TcpListener::from_std(listener)?).await })
}

async fn serve(listener: TcpListener) -> io::Result<()> {
    loop {
        let (stream, _) = listener.accept().await?;
        let hello = service_fn(async |_| {
            Ok::<_, Infallible>(Response::new(Full::new(Bytes::from("Hello\n"))))
        });
        tokio::task::spawn_local(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .serve_connection(TokioIo::new(stream), hello),
        );
    }
}
