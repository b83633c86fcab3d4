//! reqwest and `axum::serve`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Bytes;
use axum::extract::ws::{WebSocket, WebSocketUpgrade};
use axum::routing::{get, post};
use futures::future::join_all;
use futures::{SinkExt, StreamExt};
use sdev::{Priority, runtime};
use tokio::sync::Notify;
use tokio_tungstenite::tungstenite::Message;

use crate::{http_client, is_main_thread, large_body, listen, support, visit_the_loop};

hosted_tests!(
    reqwest_works_in_main_and_in_the_tasks_of_both_runtimes,
    a_large_body_goes_there_and_back,
    a_request_times_out_on_tokios_timer,
    handlers_run_on_tokios_threads_and_reach_the_loop,
    a_websocket_echoes_until_it_is_closed,
    a_graceful_shutdown_finishes_the_request_in_flight,
    an_exit_hook_makes_a_request,
);

async fn serve(router: Router) -> SocketAddr {
    let (listener, address) = listen().await;
    tokio::spawn(axum::serve(listener, router).into_future());
    address
}

async fn serve_echo() -> SocketAddr {
    serve(Router::new().route("/", post(async |body: Bytes| body))).await
}

async fn echo(address: SocketAddr, body: impl Into<reqwest::Body>) -> Bytes {
    let response = http_client().post(format!("http://{address}/")).body(body).send().await;
    response.unwrap().error_for_status().unwrap().bytes().await.unwrap()
}

async fn fetch(address: SocketAddr) -> String {
    let response = http_client().get(format!("http://{address}/")).send().await;
    response.unwrap().error_for_status().unwrap().text().await.unwrap()
}

async fn reqwest_works_in_main_and_in_the_tasks_of_both_runtimes() {
    let address = serve_echo().await;
    assert_eq!(echo(address, "main").await, "main");
    let ask = |number: u32| async move {
        assert_eq!(echo(address, number.to_string()).await, number.to_string());
    };
    let ours = join_all((0..50).map(|number| sdev::spawn(ask(number))));
    let theirs = join_all((50..100).map(|number| tokio::spawn(ask(number))));
    let (ours, theirs) = futures::join!(ours, theirs);
    assert!(ours.iter().all(Result::is_ok) && theirs.iter().all(Result::is_ok));
}

async fn a_large_body_goes_there_and_back() {
    assert!(echo(serve_echo().await, large_body()).await == large_body());
}

async fn a_request_times_out_on_tokios_timer() {
    let address = serve(Router::new().route("/", get(std::future::pending::<()>))).await;
    let (patience, start) = (Duration::from_millis(50), Instant::now());
    let request = http_client().get(format!("http://{address}/")).timeout(patience);
    assert!(request.send().await.unwrap_err().is_timeout());
    assert!(start.elapsed() >= patience);
}

async fn handlers_run_on_tokios_threads_and_reach_the_loop() {
    let handler = async || format!("{} {}", is_main_thread(), visit_the_loop().await);
    let address = serve(Router::new().route("/", get(handler))).await;
    assert_eq!(fetch(address).await, format!("{} true", support::threads() == 1));
}

async fn a_websocket_echoes_until_it_is_closed() {
    async fn echo(mut socket: WebSocket) {
        while let Some(Ok(message)) = socket.recv().await {
            assert!(visit_the_loop().await);
            if !matches!(message, axum::extract::ws::Message::Close(_)) {
                socket.send(message).await.unwrap();
            }
        }
    }
    let upgrade = async |upgrade: WebSocketUpgrade| upgrade.on_upgrade(echo);
    let address = serve(Router::new().route("/", get(upgrade))).await;
    let (mut socket, _) =
        tokio_tungstenite::connect_async(format!("ws://{address}/")).await.unwrap();
    for message in [Message::text("one"), Message::binary(large_body()), Message::text("three")] {
        socket.send(message.clone()).await.unwrap();
        assert!(socket.next().await.unwrap().unwrap() == message);
    }
    socket.close(None).await.unwrap();
    assert!(socket.next().await.unwrap().unwrap().is_close());
    assert!(socket.next().await.is_none());
}

async fn a_graceful_shutdown_finishes_the_request_in_flight() {
    let (listener, address) = listen().await;
    let finished = Arc::new(Notify::new());
    let notify = Arc::clone(&finished);
    let handler = move || async move {
        runtime::exit(0);
        runtime::shutdown().await;
        tokio::time::sleep(Duration::from_millis(50)).await;
        notify.notify_one();
        "finished"
    };
    let client = tokio::spawn(fetch(address));
    // As in a real daemon, `main` itself never polls `shutdown()`: axum does, in a task.
    let server = axum::serve(listener, Router::new().route("/", get(handler)));
    server.with_graceful_shutdown(runtime::shutdown()).await.unwrap();
    assert!(futures::FutureExt::now_or_never(finished.notified()).is_some());
    assert_eq!(client.await.unwrap(), "finished");
}

async fn an_exit_hook_makes_a_request() {
    let address = serve_echo().await;
    let done = crate::must_happen("the request of the exit hook");
    runtime::on_exit(Priority::NORMAL, async move {
        assert_eq!(echo(address, "goodbye").await, "goodbye");
        done();
    });
}
