//! An HTTP server that behaves as a systemd service should. Its units are beside this file.
//!
//! ```text
//! cargo run --features hyper --example http [ADDRESS]
//! ```
//!
//! Without an address it serves the socket that it was passed, or else a free port on loopback. On
//! `TERM` or `INT` it stops accepting, finishes the requests in flight and exits with 0.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::process::ExitCode;

use futures::StreamExt;
use futures::channel::mpsc;
use futures::future::{Either, select};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use sdev::hyper::Timer;
use sdev::net::{TcpListener, TcpStream};
use sdev::runtime::shutdown;
use sdev::service;

#[sdev::main(shutdown_on_signal)]
async fn main() -> ExitCode {
    let Err(error) = run().await else { return ExitCode::SUCCESS };
    eprintln!("http: {error}");
    ExitCode::FAILURE
}

async fn run() -> io::Result<()> {
    let listener = listen().await?;
    println!("listening on http://{}/", listener.local_addr()?);
    service::ready().unwrap_or_else(warn);

    // Each connection holds a sender, so the channel closes with the last of them.
    let (open, mut all_closed) = mpsc::unbounded::<Infallible>();
    while let Either::Right((accepted, _)) = select(shutdown(), pin!(listener.accept())).await {
        match accepted {
            Ok((stream, _)) => drop(sdev::spawn(serve(stream, open.clone()))),
            // The listener paces these, so trying again at once does not spin.
            Err(error) => warn(error),
        }
    }

    drop((listener, open));
    service::stopping().unwrap_or_else(warn);
    all_closed.next().await;
    Ok(())
}

async fn listen() -> io::Result<TcpListener> {
    let arguments: Vec<_> = std::env::args_os().skip(1).map(|it| it.into_string()).collect();
    match &arguments[..] {
        [] => match service::take_fd(0)? {
            Some(passed) => Ok(passed),
            None => TcpListener::bind("127.0.0.1:0").await,
        },
        [Ok(address)] if !address.starts_with('-') => {
            let bound = TcpListener::bind(address.as_str()).await;
            bound.map_err(|error| io::Error::other(format!("cannot bind {address:?}: {error}")))
        }
        _ => Err(io::Error::other("usage: http [HOST:PORT]")),
    }
}

/// A connection that fails concerns only its client, so its error is not reported.
async fn serve(stream: TcpStream, _open: mpsc::UnboundedSender<Infallible>) {
    let mut connection = pin!(
        http1::Builder::new().timer(Timer::new()).serve_connection(stream, service_fn(answer))
    );
    if let Either::Right(_) = select(connection.as_mut(), shutdown()).await {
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

fn warn(error: io::Error) {
    eprintln!("http: {error}");
}
