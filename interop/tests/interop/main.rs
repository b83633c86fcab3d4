//! Other crates on sdev, over loopback.

mod channels;
mod http;
mod router;
mod timeouts;
mod tls;
mod tokio_traits;

use std::error::Error;

use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Bytes, Incoming};
use hyper::rt::{Read, Write};
use hyper::{Request, Response, client};
use sdev::hyper::{Executor, Timer};
use sdev::net::{TcpListener, TcpStream};

/// The client's end and the server's.
async fn connected() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let server = listener.accept().await.unwrap().0;
    for end in [&client, &server] {
        end.set_nodelay(true).unwrap();
    }
    (client, server)
}

async fn http1_client(
    io: impl Read + Write + Unpin + Send + 'static,
) -> client::conn::http1::SendRequest<Full<Bytes>> {
    let (sender, connection) = client::conn::http1::handshake(io).await.unwrap();
    sdev::spawn(connection.with_upgrades());
    sender
}

async fn http2_client(
    io: impl Read + Write + Unpin + 'static,
) -> client::conn::http2::SendRequest<Full<Bytes>> {
    let mut builder = client::conn::http2::Builder::new(Executor::new());
    let (sender, connection) = builder.timer(Timer::new()).handshake(io).await.unwrap();
    sdev::spawn(connection);
    sender
}

fn post(path: &str, body: impl Into<Bytes>) -> Request<Full<Bytes>> {
    Request::post(format!("http://localhost{path}")).body(Full::new(body.into())).unwrap()
}

async fn body_of(response: hyper::Result<Response<impl Body<Error: Error>>>) -> Bytes {
    let response = response.unwrap();
    assert_eq!(response.status(), 200);
    response.into_body().collect().await.unwrap().to_bytes()
}

async fn echo(request: Request<Incoming>) -> hyper::Result<Response<Full<Bytes>>> {
    Ok(Response::new(Full::new(request.into_body().collect().await?.to_bytes())))
}

/// More than a socket holds, in a pattern that shows a lost or repeated piece.
fn large_body() -> Bytes {
    (0..2_000_000_u32).flat_map(u32::to_le_bytes).collect()
}
