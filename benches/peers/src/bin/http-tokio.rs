//! The server of sdev's `examples/http.rs` on tokio: the same answers, header timeout and shutdown.

use std::convert::Infallible;
use std::io;
use std::os::fd::FromRawFd;
use std::pin::pin;

use futures::future::{Either, select};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, LocalOptions};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

fn main() -> io::Result<()> {
    if std::env::var("LISTEN_PID") != Ok(std::process::id().to_string()) {
        return Err(io::Error::other("this server needs an activation socket"));
    }
    // SAFETY: an activated process owns descriptor 3, and nothing else here takes it.
    let listener = unsafe { std::net::TcpListener::from_raw_fd(3) };
    listener.set_nonblocking(true)?;
    let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default())?;
    runtime.block_on(async { run(TcpListener::from_std(listener)?).await })
}

async fn run(listener: TcpListener) -> io::Result<()> {
    let mut term = signal(SignalKind::terminate())?;
    let shutdown = watch::Sender::new(());
    while let Either::Right((accepted, _)) =
        select(pin!(term.recv()), pin!(listener.accept())).await
    {
        tokio::task::spawn_local(serve(accepted?.0, shutdown.subscribe()));
    }
    drop(listener);
    shutdown.send_replace(());
    shutdown.closed().await;
    Ok(())
}

async fn serve(stream: TcpStream, mut shutdown: watch::Receiver<()>) {
    let (stream, service) = (TokioIo::new(stream), service_fn(answer));
    let mut connection =
        pin!(http1::Builder::new().timer(TokioTimer::new()).serve_connection(stream, service));
    if let Either::Right(_) = select(connection.as_mut(), pin!(shutdown.changed())).await {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

async fn answer(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    let mut response = Response::default();
    match (request.uri().path(), request.method()) {
        ("/", &Method::GET | &Method::HEAD) => *response.body_mut() = Full::from("Hello\n"),
        ("/", _) => {
            *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        }
        _ => *response.status_mut() = StatusCode::NOT_FOUND,
    }
    Ok(response)
}
