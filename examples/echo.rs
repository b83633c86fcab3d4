//! A TCP echo server: `echo [ADDRESS]`. It prints the address that it listens on.

use std::io;

use sdev::net::TcpListener;

#[sdev::main]
async fn main() -> io::Result<()> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:0".to_owned());
    let listener = TcpListener::bind(address).await?;
    println!("{}", listener.local_addr()?);
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                sdev::spawn(async move {
                    if let Err(error) = futures::io::copy(&stream, &mut &stream).await {
                        eprintln!("{peer}: {error}");
                    }
                });
            }
            // The listener paces the retries, so this does not spin when descriptors run out.
            Err(error) => eprintln!("cannot accept: {error}"),
        }
    }
}
