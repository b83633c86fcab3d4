//! The mistakes of a port, and the messages that `docs/from-tokio.md` names for them.

use std::time::Duration;

use sdev::runtime::{Builder, Outcome};

use crate::http_client;

const MANUAL: &str = include_str!("../../../../docs/from-tokio.md");

/// Runs a task that panics, and gives its message.
fn message_of(builder: Builder, task: impl Future<Output = ()> + 'static) -> String {
    let outcome = builder.run(async { sdev::spawn(task).await.unwrap_err().into_panic() });
    let Outcome::Returned(panic) = outcome.unwrap() else { panic!("the loop was told to exit") };
    let literal = panic.downcast_ref::<&str>().map(|text| text.to_string());
    literal.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap()
}

#[test]
fn the_manual_names_the_panic_of_a_request_without_hosting() {
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", server.local_addr().unwrap());
    let message = message_of(Builder::new(), async { _ = http_client().get(url).send().await });
    assert!(MANUAL.contains(&format!("\"{message}\"")), "{message}");
}

#[test]
fn the_manual_names_the_panic_of_block_in_place_without_workers() {
    let block = async { tokio::task::block_in_place(|| ()) };
    let message = message_of(Builder::new().tokio(true), block);
    assert!(MANUAL.contains(&format!("\"{message}\"")), "{message}");
}

#[test]
fn a_sleep_on_a_worker_thread_names_handle() {
    let sleep = async {
        let task = tokio::spawn(async { sdev::time::sleep(Duration::from_secs(1)).await });
        std::panic::resume_unwind(task.await.unwrap_err().into_panic())
    };
    let message = message_of(Builder::new().tokio(true).worker_threads(1), sleep);
    assert!(message.contains("Handle"), "{message}");
}
