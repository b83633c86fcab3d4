use std::time::Duration;

#[sdev::main]
async fn main() {
    sdev::time::sleep(Duration::from_millis(1)).await;
    println!("Hello, world!");
}
