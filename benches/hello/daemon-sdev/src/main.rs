use std::time::Duration;

#[sdev::main]
async fn main() -> std::io::Result<()> {
    let listener = sdev::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?);
    sdev::time::sleep(Duration::from_millis(1)).await;
    sdev::signal::ctrl_c().await
}
