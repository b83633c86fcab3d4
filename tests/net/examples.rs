//! The example servers, as a user runs them.

use futures::io::BufReader;
use futures::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt};
use sdev::net::TcpStream;
use sdev::process::{Child, Command};
use sdev::signal::Signal;

use crate::support::example;

/// Gives the server, the address that it printed, and the rest of its output.
async fn start(name: &str) -> (Child, String, impl AsyncRead + Unpin + use<>) {
    let mut command = Command::new(example(name));
    let mut server =
        command.stdout(std::process::Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let (mut output, mut address) = (BufReader::new(server.stdout.take().unwrap()), String::new());
    output.read_line(&mut address).await.unwrap();
    (server, address.trim().to_owned(), output)
}

async fn text(mut reader: impl AsyncRead + Unpin) -> String {
    let mut text = String::new();
    reader.read_to_string(&mut text).await.unwrap();
    text
}

#[sdev::test]
async fn echo_serves_one_client_while_another_is_silent() {
    let (_server, address, _output) = start("echo").await;
    let _silent = TcpStream::connect(&address).await.unwrap();
    let mut client = TcpStream::connect(&address).await.unwrap();
    client.write_all(b"hello").await.unwrap();
    client.close().await.unwrap();
    assert_eq!(text(client).await, "hello");
}

#[sdev::test]
async fn per_core_counts_the_clients_of_each_loop() {
    let (mut server, address, output) = start("per_core").await;
    let mut counts = vec![0; std::thread::available_parallelism().unwrap().get()];
    for _ in 0..64 {
        let greeting = text(TcpStream::connect(&address).await.unwrap()).await;
        counts[greeting.trim().strip_prefix("loop ").unwrap().parse::<usize>().unwrap()] += 1;
    }
    assert!(counts.len() == 1 || !counts.contains(&64), "{counts:?}");
    server.signal(Signal::TERM).unwrap();
    let line = |(core, count)| format!("loop {core} had {count} clients\n");
    assert_eq!(text(output).await, counts.iter().enumerate().map(line).collect::<String>());
    assert!(server.wait().await.unwrap().success());
}
