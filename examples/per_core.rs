//! One loop per core behind `SO_REUSEPORT`: `per_core [ADDRESS]`.
//!
//! It prints the address that it listens on, and tells each client which loop served it. On TERM or
//! INT it asks every loop, through its `Handle`, how many clients it has had.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::thread;

use futures::AsyncWriteExt;
use futures::channel::oneshot;
use sdev::net::{TcpListener, TcpStream};
use sdev::signal::{Signal, Signals};
use sdev::task::Handle;

thread_local! {
    /// Each loop keeps its own state, so nothing needs a lock.
    static CLIENTS: Cell<u64> = const { Cell::new(0) };
}

#[sdev::main]
async fn main() -> io::Result<()> {
    let mut signals = Signals::new([Signal::TERM, Signal::INT])?;
    let mut address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:0".to_owned());
    let mut loops = Vec::new();
    for core in 0..thread::available_parallelism()?.get() {
        let listener = TcpListener::bind_reuse_port(&address).await?;
        // If the kernel chose the port, the other listeners must ask for the same.
        address = listener.local_addr()?.to_string();
        let handle = start_loop().await?;
        // The listener moves to the loop that uses it.
        handle.spawn(serve(listener, core));
        loops.push(handle);
    }
    println!("{address}");

    signals.recv().await?;
    for (core, handle) in loops.iter().enumerate() {
        println!("loop {core} had {} clients", handle.spawn(async { CLIENTS.get() }).await?);
    }
    Ok(())
}

/// Starts a thread that runs a loop until the process ends.
async fn start_loop() -> io::Result<Handle> {
    let (sender, handle) = oneshot::channel();
    thread::Builder::new().spawn(|| {
        sdev::runtime::Builder::new().run(async {
            if sender.send(Handle::current()).is_ok() {
                std::future::pending::<()>().await;
            }
        })
    })?;
    handle.await.map_err(|_| io::Error::other("a thread could not start its loop"))?
}

async fn serve(listener: TcpListener, core: usize) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                CLIENTS.set(CLIENTS.get() + 1);
                sdev::spawn(greet(stream, peer, core));
            }
            Err(error) => eprintln!("cannot accept: {error}"),
        }
    }
}

async fn greet(mut stream: TcpStream, peer: SocketAddr, core: usize) {
    if let Err(error) = stream.write_all(format!("loop {core}\n").as_bytes()).await {
        eprintln!("{peer}: {error}");
    }
}
