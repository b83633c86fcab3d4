//! An HTTP server that behaves as a systemd service should. Its units are beside this file.
//!
//! ```text
//! cargo run --features hyper --example http [ADDRESS]
//! ```
//!
//! Without an address it serves the socket that it was passed, or else a free port on loopback. On
//! `TERM` or `INT` it stops accepting, finishes the requests in flight and exits with 0.
//!
//! It answers with the content of the file that `GREETING_FILE` names, or with "Hello" if there is
//! none. On `HUP` it reads that file again, and tells the manager as `Type=notify-reload` asks.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::process::ExitCode;
use std::rc::Rc;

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
use sdev::signal::{Signal, Signals};

type Greeting = Rc<RefCell<Bytes>>;

#[sdev::main(shutdown_on_signal)]
async fn main() -> ExitCode {
    let Err(error) = run().await else { return ExitCode::SUCCESS };
    eprintln!("http: {error}");
    ExitCode::FAILURE
}

async fn run() -> io::Result<()> {
    let listener = listen().await?;
    // The manager may send HUP as soon as it hears `ready`, and without a listener that kills.
    let reloads = Signals::new([Signal::HUP])?;
    let greeting = Greeting::new(read_greeting().await?.into());
    sdev::spawn(reload_on(reloads, greeting.clone()));
    println!("listening on http://{}/", listener.local_addr()?);
    service::ready().unwrap_or_else(warn);

    // Each connection holds a sender, so the channel closes with the last of them.
    let (open, mut all_closed) = mpsc::unbounded::<Infallible>();
    while let Either::Right((accepted, _)) = select(shutdown(), pin!(listener.accept())).await {
        match accepted {
            Ok((stream, _)) => drop(sdev::spawn(serve(stream, greeting.clone(), open.clone()))),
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

async fn read_greeting() -> io::Result<Bytes> {
    const DEFAULT: Bytes = Bytes::from_static(b"Hello\n");
    let Some(path) = std::env::var_os("GREETING_FILE") else { return Ok(DEFAULT) };
    match sdev::fs::read(path).await {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(DEFAULT),
        content => content.map(Bytes::from),
    }
}

async fn reload_on(mut signals: Signals, greeting: Greeting) {
    let reload = async {
        while signals.recv().await.map_err(warn).is_ok() {
            service::reloading().unwrap_or_else(warn);
            match read_greeting().await {
                Ok(new) => {
                    service::status(format_args!("reloaded a greeting of {} bytes", new.len()))
                        .unwrap_or_else(warn);
                    greeting.replace(new);
                }
                Err(error) => service::status(format_args!("kept the old greeting: {error}"))
                    .unwrap_or_else(warn),
            }
            // The manager waits for this, also if the reload has failed.
            service::ready().unwrap_or_else(warn);
        }
    };
    // A service that is stopping must not say that it is ready.
    select(shutdown(), pin!(reload)).await;
    // Keeps the listener, so that HUP cannot kill the requests in flight.
    std::future::pending().await
}

/// A connection that fails concerns only its client, so its error is not reported.
async fn serve(stream: TcpStream, greeting: Greeting, _open: mpsc::UnboundedSender<Infallible>) {
    let service = service_fn(|request| answer(request, &greeting));
    let mut connection =
        pin!(http1::Builder::new().timer(Timer::new()).serve_connection(stream, service));
    if let Either::Right(_) = select(connection.as_mut(), shutdown()).await {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

async fn answer(
    request: Request<Incoming>,
    greeting: &Greeting,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let mut response = Response::default();
    match (request.uri().path(), request.method()) {
        ("/", &Method::GET | &Method::HEAD) => {
            *response.body_mut() = Full::new(greeting.borrow().clone())
        }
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
