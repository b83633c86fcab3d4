//! An axum `Router`, served through hyper.

use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Path;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use sdev::hyper::Executor;
use tower_service::Service;

use crate::{body_of, connected, http1_client, http2_client, post};

async fn nap(Path(millis): Path<u64>, name: String) -> String {
    sdev::time::sleep(Duration::from_millis(millis)).await;
    format!("{name} slept")
}

#[sdev::test]
async fn a_handler_awaits_a_sleep_over_both_versions_of_http() {
    let router: Router = Router::new().route("/nap/{millis}", axum::routing::post(nap));
    let service = service_fn(move |request| router.clone().call(request));
    let start = Instant::now();

    let (client, server) = connected().await;
    sdev::spawn(http1::Builder::new().serve_connection(server, service.clone()));
    let response = http1_client(client).await.send_request(post("/nap/20", "one")).await;
    assert_eq!(body_of(response).await, "one slept");

    let (client, server) = connected().await;
    sdev::spawn(http2::Builder::new(Executor::new()).serve_connection(server, service));
    let mut client = http2_client(client).await;
    assert_eq!(body_of(client.send_request(post("/nap/30", "two")).await).await, "two slept");
    assert_eq!(client.send_request(post("/other", "")).await.unwrap().status(), 404);
    assert!(start.elapsed() >= Duration::from_millis(50));
}
