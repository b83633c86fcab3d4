//! The tokio code that both contestants run.

use std::os::fd::FromRawFd;
use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use tokio::sync::{mpsc, oneshot};
use workloads::report;

pub type Question = oneshot::Sender<&'static str>;

/// Answers the questions of the handler of `/cross`. Under sdev this is one of sdev's tasks.
pub async fn answer(mut questions: mpsc::UnboundedReceiver<Question>) {
    while let Some(question) = questions.recv().await {
        // The client may have gone.
        let _ = question.send("Hello\n");
    }
}

/// Serves the activation socket with axum.
pub async fn serve(answerer: mpsc::UnboundedSender<Question>) {
    assert_eq!(std::env::var("LISTEN_PID"), Ok(std::process::id().to_string()), "needs a socket");
    // SAFETY: an activated process owns descriptor 3, and nothing else here takes it.
    let listener = unsafe { std::net::TcpListener::from_raw_fd(3) };
    listener.set_nonblocking(true).expect("make the listener non-blocking");
    let ask = async move || {
        let (question, answer) = oneshot::channel();
        answerer.send(question).expect("ask");
        answer.await.expect("get an answer")
    };
    let router = Router::new().route("/", get(async || "Hello\n")).route("/cross", get(ask));
    let listener = tokio::net::TcpListener::from_std(listener).expect("register the listener");
    axum::serve(listener, router).await.expect("serve");
}

/// Starts 1,000 of tokio's tasks that work for 20 µs a poll.
pub fn start_busy_tasks() {
    for _ in 0..1000 {
        tokio::spawn(async {
            loop {
                let start = Instant::now();
                while start.elapsed() < Duration::from_micros(20) {}
                // Unlike `yield_now`, this leaves tokio's queue full, as a real backlog does.
                let mut has_yielded = false;
                std::future::poll_fn(|cx| {
                    if std::mem::replace(&mut has_yielded, true) {
                        return std::task::Poll::Ready(());
                    }
                    cx.waker().wake_by_ref();
                    std::task::Poll::Pending
                })
                .await;
            }
        });
    }
}

/// Sleeps for a millisecond, again and again for a second, and reports the lateness.
pub async fn report_lateness<F: Future>(sleep: impl Fn(Duration) -> F) -> ! {
    let (nap, began, mut lateness) = (Duration::from_millis(1), Instant::now(), Vec::new());
    while began.elapsed() < Duration::from_secs(1) {
        let start = Instant::now();
        sleep(nap).await;
        lateness.push(start.elapsed().saturating_sub(nap).as_nanos() as f64);
    }
    lateness.sort_by(f64::total_cmp);
    report::figure("late", workloads::median(&lateness));
    report::figure("p99", lateness[lateness.len() * 99 / 100]);
    report::finish()
}

/// Whether the command line asks for the urgent timer, in place of the server.
pub fn is_urgent_workload() -> bool {
    std::env::args().nth(1).is_some_and(|name| name == "urgent")
}
