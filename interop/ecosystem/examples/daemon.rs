//! A whole daemon: it relays HTTP requests to an upstream server. Its units are beside this file.
//!
//! ```text
//! echo http://127.0.0.1:8000/ > relay.conf
//! cargo run --example daemon relay.conf
//! ```
//!
//! The file holds the upstream's URL, and is read again on `HUP`. The session bus shows that URL as
//! the property `Upstream` of `org.example.Relay`. Every ten seconds the daemon tells the service
//! manager how much it has relayed. On `TERM` it answers what it has accepted, and leaves the
//! connections that still wait in the socket for its next instance.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, RwLock};
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::Response;
use axum::routing::get;
use axum::{Router, middleware, serve::Listener};
use futures::FutureExt;
use reqwest::{Client, Url};
use sdev::runtime::shutdown;
use sdev::signal::{Signal, Signals};
use sdev::time::{interval, sleep};
use sdev::{Priority, service, task};
use tokio::net::{TcpListener, TcpStream};
use zbus::object_server::InterfaceRef;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const BUS_NAME: &str = "org.example.Relay";
const BUS_PATH: &str = "/org/example/Relay";
/// How long an open connection may still bring a request once the shutdown has begun. axum closes
/// idle connections at once, which loses a request that is on its way.
const GRACE_PERIOD: Duration = Duration::from_secs(2);

struct Relay {
    client: Client,
    upstream: RwLock<Url>,
    relayed: AtomicU64,
}

#[sdev::main(tokio, shutdown_on_signal, exit_on_panic, exit_deadline = "15s")]
async fn main() -> ExitCode {
    let Err(error) = run().await else { return ExitCode::SUCCESS };
    eprintln!("relay: {error}");
    ExitCode::FAILURE
}

async fn run() -> Result<()> {
    let configuration = PathBuf::from(std::env::args_os().nth(1).ok_or("usage: daemon FILE")?);
    let hangups = Signals::new([Signal::HUP])?;
    let relay = Arc::new(Relay {
        client: Client::builder().timeout(Duration::from_secs(10)).build()?,
        upstream: RwLock::new(read_upstream(&configuration).await?),
        relayed: AtomicU64::new(0),
    });
    let bus = zbus::connection::Builder::session()
        .runtime(sdev::zbus::Runtime::new())
        .name(BUS_NAME)
        .serve_at(BUS_PATH, Properties(Arc::clone(&relay)))
        .build()
        .await?;
    let listener = listen().await?;
    println!("listening on http://{}/", listener.local_addr()?);

    // Ahead of the requests, however many there are.
    let control = task::Builder::new().name("reload").priority(Priority::IMPORTANT);
    let properties = bus.object_server().interface(BUS_PATH).await?;
    control.spawn(reload_on(hangups, configuration, properties));
    task::Builder::new().name("status").spawn(report_status(Arc::clone(&relay)));
    service::ready()?;

    let api = Router::new()
        .route("/", get(forward))
        .layer(middleware::map_response(close_if_stopping))
        .with_state(relay);
    let grace_is_over = async {
        shutdown().await;
        warn_on(service::stopping());
        sleep(GRACE_PERIOD).await;
    };
    Ok(axum::serve(UntilShutdown(listener), api).with_graceful_shutdown(grace_is_over).await?)
}

async fn listen() -> Result<TcpListener> {
    Ok(match service::take_fd::<sdev::net::TcpListener>(0)? {
        Some(passed) => TcpListener::from_std(passed.into_std())?,
        None => TcpListener::bind("127.0.0.1:0").await?,
    })
}

/// A listener that accepts nothing once the shutdown has begun.
struct UntilShutdown(TcpListener);

impl Listener for UntilShutdown {
    type Io = TcpStream;
    type Addr = std::net::SocketAddr;

    async fn accept(&mut self) -> (TcpStream, Self::Addr) {
        tokio::select! {
            biased;
            () = shutdown() => std::future::pending().await,
            accepted = Listener::accept(&mut self.0) => accepted,
        }
    }

    fn local_addr(&self) -> std::io::Result<Self::Addr> {
        self.0.local_addr()
    }
}

async fn forward(State(relay): State<Arc<Relay>>) -> axum::response::Result<Bytes> {
    let upstream = relay.upstream.read().unwrap().clone();
    let fetch =
        async { relay.client.get(upstream).send().await?.error_for_status()?.bytes().await };
    let body = fetch.await.map_err(|error| (StatusCode::BAD_GATEWAY, format!("{error}\n")))?;
    relay.relayed.fetch_add(1, Relaxed);
    Ok(body)
}

/// Has the client send its next request on a new connection, which the next instance will accept.
async fn close_if_stopping(mut response: Response) -> Response {
    if shutdown().now_or_never().is_some() {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

struct Properties(Arc<Relay>);

#[zbus::interface(name = "org.example.Relay")]
impl Properties {
    #[zbus(property)]
    fn upstream(&self) -> String {
        self.0.upstream.read().unwrap().to_string()
    }
}

async fn read_upstream(file: &Path) -> Result<Url> {
    let explain = |error: &dyn std::fmt::Display| format!("cannot use {}: {error}", file.display());
    let text = sdev::fs::read_to_string(file).await.map_err(|error| explain(&error))?;
    Ok(Url::parse(text.trim()).map_err(|error| explain(&error))?)
}

async fn reload_on(mut hangups: Signals, file: PathBuf, properties: InterfaceRef<Properties>) {
    let reload = async || -> Result<()> {
        let upstream = read_upstream(&file).await?;
        let shown = properties.get().await;
        *shown.0.upstream.write().unwrap() = upstream;
        Ok(shown.upstream_changed(properties.signal_emitter()).await?)
    };
    while hangups.recv().await.is_ok() {
        warn_on(service::reloading());
        // After a failure, the old configuration stays in force.
        warn_on(reload().await);
        warn_on(service::ready());
    }
}

async fn report_status(relay: Arc<Relay>) {
    let mut ticks = interval(Duration::from_secs(10));
    loop {
        ticks.tick().await;
        warn_on(service::status(format_args!("Relayed {}", relay.relayed.load(Relaxed))));
    }
}

fn warn_on(result: std::result::Result<(), impl std::fmt::Display>) {
    if let Err(error) = result {
        eprintln!("relay: {error}");
    }
}
