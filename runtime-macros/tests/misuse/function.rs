use sdev_macros as sdev;

#[sdev::main]
fn not_async() {}

#[sdev::test]
async fn with_arguments(port: u16) {}

#[sdev::main]
async fn generic<T>() {}

#[sdev::test]
#[test]
async fn twice_a_test() {}

#[sdev::main]
struct NotAFunction;

#[sdev::main]
async fn main(arguments: Vec<String>) {}
