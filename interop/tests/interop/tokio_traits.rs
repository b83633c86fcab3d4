//! tokio-util's codecs, tokio-rustls and `task_local!` on sdev, with no tokio runtime.

use std::process::Stdio;

use futures::{SinkExt, StreamExt, TryStreamExt, stream};
use hyper::body::Bytes;
use sdev::net::UnixStream;
use sdev::process::Command;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tokio_util::codec::{Framed, FramedRead, FramedWrite, LengthDelimitedCodec, LinesCodec};

use crate::{connected, large_body, tls};

/// Sends frames of every kind of size to an echo, and closes.
async fn echo_frames<S: AsyncRead + AsyncWrite + 'static>((near, far): (S, S)) {
    assert!(tokio::runtime::Handle::try_current().is_err());
    let framed = |stream| Framed::new(stream, LengthDelimitedCodec::new()).split();
    let ((near_sink, near_frames), (far_sink, far_frames)) = (framed(near), framed(far));
    let echo = sdev::spawn(far_frames.map_ok(Bytes::from).forward(far_sink));
    let frames = [Bytes::from("one"), Bytes::new(), large_body(), Bytes::from("four")];
    let send = stream::iter(frames.clone()).map(Ok).forward(near_sink);
    let ((), returned) = futures::try_join!(send, near_frames.try_collect::<Vec<_>>()).unwrap();
    assert!(returned == frames);
    echo.await.unwrap().unwrap();
}

#[sdev::test]
async fn frames_cross_a_tcp_stream() {
    echo_frames(connected().await).await;
}

#[sdev::test]
async fn frames_cross_a_unix_stream() {
    echo_frames(UnixStream::pair().unwrap()).await;
}

#[sdev::test]
async fn lines_cross_the_pipes_of_a_child() {
    let mut command = Command::new("sort");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut input = FramedWrite::new(child.stdin.take().unwrap(), LinesCodec::new());
    input.send_all(&mut stream::iter(["b", "c", "a"]).map(Ok)).await.unwrap();
    input.get_mut().shutdown().await.unwrap();
    let output = FramedRead::new(child.stdout.take().unwrap(), LinesCodec::new());
    assert_eq!(output.try_collect::<Vec<_>>().await.unwrap(), ["a", "b", "c"]);
    assert!(child.wait().await.unwrap().success());
}

#[sdev::test]
async fn each_side_of_tokio_rustls_sends_and_closes_in_turn() {
    let ((client, server), ends) = (tls::configurations(), connected().await);
    let server = sdev::spawn(async move {
        let mut stream = TlsAcceptor::from(server).accept(ends.1).await?;
        let mut received = Vec::new();
        stream.read_to_end(&mut received).await?;
        stream.write_all(&received).await?;
        stream.shutdown().await
    });
    let connect = TlsConnector::from(client).connect("localhost".try_into().unwrap(), ends.0);
    let (mut client, body, mut returned) = (connect.await.unwrap(), large_body(), Vec::new());
    client.write_all(&body).await.unwrap();
    client.shutdown().await.unwrap();
    client.read_to_end(&mut returned).await.unwrap();
    assert!(returned == body);
    server.await.unwrap().unwrap();
}

#[sdev::test]
async fn each_task_keeps_its_own_task_local() {
    tokio::task_local!(static REQUEST: u32);
    let start = |number| {
        sdev::spawn(REQUEST.scope(number, async {
            sdev::task::yield_now().await;
            REQUEST.get()
        }))
    };
    let (one, two) = futures::try_join!(start(1), start(2)).unwrap();
    assert_eq!((one, two), (1, 2));
}
