//! futures-rustls over sdev's TCP streams.

use std::sync::Arc;

use futures::{AsyncReadExt, AsyncWriteExt};
use futures_rustls::pki_types::PrivatePkcs8KeyDer;
use futures_rustls::rustls::crypto::ring;
use futures_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use futures_rustls::{TlsAcceptor, TlsConnector, client, server};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use sdev::hyper::{Executor, Io};
use sdev::net::TcpStream;

use crate::{body_of, connected, echo, http1_client, http2_client, large_body, post};

/// A client that trusts the server's certificate.
pub fn configurations() -> (Arc<ClientConfig>, Arc<ServerConfig>) {
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "ring lacks post-quantum keys, but builds far faster than aws-lc")]
    let provider = Arc::new(ring::default_provider());
    let client = ClientConfig::builder_with_provider(Arc::clone(&provider));
    let client = client.with_safe_default_protocol_versions().unwrap();
    let client = client.with_root_certificates(roots).with_no_client_auth();
    let server = ServerConfig::builder_with_provider(provider);
    let server = server.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let server = server.with_single_cert(vec![made.cert.into()], key.into()).unwrap();
    (Arc::new(client), Arc::new(server))
}

async fn secured() -> (client::TlsStream<TcpStream>, server::TlsStream<TcpStream>) {
    let (client, server) = configurations();
    let ends = connected().await;
    let client = TlsConnector::from(client).connect("localhost".try_into().unwrap(), ends.0);
    futures::try_join!(client, TlsAcceptor::from(server).accept(ends.1)).unwrap()
}

#[sdev::test]
async fn each_side_sends_and_closes_in_turn() {
    let (mut client, mut server) = secured().await;
    let server = sdev::spawn(async move {
        let mut received = Vec::new();
        server.read_to_end(&mut received).await?;
        server.write_all(&received).await?;
        server.close().await
    });
    let (body, mut returned) = (large_body(), Vec::new());
    client.write_all(&body).await.unwrap();
    client.close().await.unwrap();
    client.read_to_end(&mut returned).await.unwrap();
    assert!(returned == body);
    server.await.unwrap().unwrap();
}

#[sdev::test]
async fn the_stream_inside_the_adapter_stays_within_reach() {
    let (client, mut server) = secured().await;
    Io::new(client).get_mut().close().await.unwrap();
    assert_eq!(server.read(&mut [0]).await.unwrap(), 0);
}

#[sdev::test]
async fn http1_runs_over_tls() {
    let (client, server) = secured().await;
    sdev::spawn(http1::Builder::new().serve_connection(Io::new(server), service_fn(echo)));
    let (mut client, body) = (http1_client(Io::new(client)).await, large_body());
    assert!(body_of(client.send_request(post("/", body.clone())).await).await == body);
}

#[sdev::test]
async fn http2_runs_over_tls() {
    let (client, server) = secured().await;
    let builder = http2::Builder::new(Executor::new());
    sdev::spawn(builder.serve_connection(Io::new(server), service_fn(echo)));
    let (mut client, body) = (http2_client(Io::new(client)).await, large_body());
    assert!(body_of(client.send_request(post("/", body.clone())).await).await == body);
}
