//! tonic's server and client. What `tonic-build` would generate is written out, to need no protoc.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::http;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use sdev::runtime;
use tonic::body::Body;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Code, Request, Response, Status, Streaming, client, server};
use tonic_prost::ProstCodec;
use tower::{Service, service_fn};

use crate::{listen, visit_the_loop};

hosted_tests!(
    calls_from_the_tasks_of_both_runtimes_share_a_channel,
    a_stream_goes_both_ways,
    a_deadline_ends_a_call,
    the_server_finishes_its_call_at_shutdown,
);

#[derive(Clone, PartialEq, prost::Message)]
struct Number {
    #[prost(uint64, tag = "1")]
    value: u64,
}

#[derive(Clone)]
struct Doubler;

async fn double(number: Number) -> Result<Number, Status> {
    assert!(visit_the_loop().await);
    Ok(Number { value: 2 * number.value })
}

async fn unary(request: Request<Number>) -> Result<Response<Number>, Status> {
    double(request.into_inner()).await.map(Response::new)
}

async fn route(request: http::Request<Body>) -> http::Response<Body> {
    let mut grpc = server::Grpc::new(ProstCodec::<Number, Number>::default());
    match request.uri().path() {
        "/Doubler/One" => grpc.unary(service_fn(unary), request).await,
        "/Doubler/Each" => {
            let each = async |numbers: Request<Streaming<Number>>| {
                Ok(Response::new(numbers.into_inner().and_then(double)))
            };
            grpc.streaming(service_fn(each), request).await
        }
        "/Doubler/Exit" => {
            runtime::exit(0);
            tokio::time::sleep(Duration::from_millis(50)).await;
            grpc.unary(service_fn(unary), request).await
        }
        _ => std::future::pending().await,
    }
}

impl Service<http::Request<Body>> for Doubler {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        route(request).map(Ok).boxed()
    }
}

/// A channel, and the server at its other end, which runs until the shutdown.
async fn channel_and_server() -> (Channel, impl Future<Output = ()>) {
    let (listener, address) = listen().await;
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    let server =
        Server::builder().serve_with_incoming_shutdown(Doubler, incoming, runtime::shutdown());
    let endpoint = Endpoint::from_shared(format!("http://{address}")).unwrap();
    (endpoint.connect_lazy(), server.map(Result::unwrap))
}

async fn served_channel() -> Channel {
    let (channel, server) = channel_and_server().await;
    tokio::spawn(server);
    channel
}

async fn ready(channel: Channel) -> client::Grpc<Channel> {
    let mut client = client::Grpc::new(channel);
    client.ready().await.unwrap();
    client
}

async fn call(channel: Channel, path: &str, request: Request<Number>) -> Result<u64, Status> {
    let codec = ProstCodec::<Number, Number>::default();
    let response = ready(channel).await.unary(request, path.parse().unwrap(), codec).await?;
    Ok(response.into_inner().value)
}

async fn calls_from_the_tasks_of_both_runtimes_share_a_channel() {
    let channel = served_channel().await;
    let ask = |value| call(channel.clone(), "/Doubler/One", Request::new(Number { value }));
    let tasks: Vec<_> = (0..50).map(|n| (n, sdev::spawn(ask(n)), tokio::spawn(ask(n)))).collect();
    for (value, ours, theirs) in tasks {
        assert_eq!(ours.await.unwrap().unwrap(), 2 * value);
        assert_eq!(theirs.await.unwrap().unwrap(), 2 * value);
    }
}

async fn a_stream_goes_both_ways() {
    let mut client = ready(served_channel().await).await;
    let numbers = Request::new(stream::iter(0..100).map(|value| Number { value }));
    let codec = ProstCodec::<Number, Number>::default();
    let answers = client.streaming(numbers, "/Doubler/Each".parse().unwrap(), codec).await;
    let answers = answers.unwrap().into_inner().map_ok(|number| number.value);
    assert_eq!(answers.try_collect::<Vec<_>>().await.unwrap(), Vec::from_iter((0..200).step_by(2)));
}

async fn a_deadline_ends_a_call() {
    let mut request = Request::new(Number::default());
    request.set_timeout(Duration::from_millis(50));
    let status = call(served_channel().await, "/Doubler/Never", request).await.unwrap_err();
    assert!(matches!(status.code(), Code::Cancelled | Code::DeadlineExceeded), "{status}");
}

async fn the_server_finishes_its_call_at_shutdown() {
    let (channel, server) = channel_and_server().await;
    let answer = tokio::spawn(call(channel, "/Doubler/Exit", Request::new(Number { value: 21 })));
    server.await;
    assert_eq!(answer.await.unwrap().unwrap(), 42);
}
