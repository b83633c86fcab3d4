//! The crates that daemons are made of, on sdev, against real servers.

#[path = "../../../../tests/support/mod.rs"]
mod support;

/// Makes two tests of an `async fn`: one with tokio on the loop's thread, and one with two worker
/// threads. Each has a process to itself, and fails if that has any further thread at the end.
/// tokio's and sdev's threads for blocking work linger for seconds, so they would be counted.
macro_rules! hosted_tests {
    ($($test:ident),* $(,)?) => {
        mod on_one_thread {
            $(hosted_tests!(@one $test, 1, tokio);)*
        }
        mod with_worker_threads {
            $(hosted_tests!(@one $test, 3, tokio, worker_threads = 2);)*
        }
    };
    (@one $test:ident, $threads:literal, $($options:tt)*) => {
        #[test]
        fn $test() {
            #[sdev::main(exit_on_panic, $($options)*)]
            async fn main() {
                let finished = crate::must_happen("the end of `main`");
                super::$test().await;
                assert_eq!(crate::support::threads(), $threads);
                finished();
            }
            crate::support::single_threaded(|| {
                let status = std::process::Termination::report(main());
                assert_eq!(status, std::process::ExitCode::SUCCESS);
                assert_eq!(*crate::AWAITED.lock().unwrap(), [""; 0], "this never happened");
            });
        }
    };
}

mod daemon;
mod dbus;
mod grpc;
mod http;
mod porting;
mod postgres;
mod servers;

use std::net::SocketAddr;
use std::sync::Mutex;

use tokio::net::TcpListener;

/// What is still to happen. A shutdown that drops a task would otherwise skip its assertions.
static AWAITED: Mutex<Vec<&str>> = Mutex::new(Vec::new());

/// Makes a hosted test fail unless the result has been called when the runtime has ended.
fn must_happen(what: &'static str) -> impl FnOnce() {
    AWAITED.lock().unwrap().push(what);
    move || AWAITED.lock().unwrap().retain(|&awaited| awaited != what)
}

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// One that no proxy in the environment can divert from loopback.
fn http_client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().build().unwrap()
}

/// Sleeps in a task of sdev's, from any thread, and tells whether that was the main one.
async fn visit_the_loop() -> bool {
    let visit = sdev::task::Handle::current().unwrap().spawn(async {
        sdev::time::sleep(std::time::Duration::from_millis(1)).await;
        is_main_thread()
    });
    visit.await.unwrap()
}

fn is_main_thread() -> bool {
    rustix::thread::gettid() == rustix::process::getpid()
}

/// More than a socket holds, in a pattern that shows a lost or repeated piece.
fn large_body() -> Vec<u8> {
    (0..400_000_u32).flat_map(u32::to_le_bytes).collect()
}
