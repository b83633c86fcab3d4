//! tokio hosted by sdev.

use std::time::Duration;

use sdev::Priority;

#[sdev::main(tokio)]
async fn main() {
    if hosting::is_urgent_workload() {
        hosting::start_busy_tasks();
        let sleep = |nap| sdev::time::sleep(nap).accuracy(Duration::from_micros(1));
        let urgent = sdev::task::Builder::new().priority(Priority::IMPORTANT);
        urgent.spawn(hosting::report_lateness(sleep)).await.expect("time the sleeps");
    }
    let (answerer, questions) = tokio::sync::mpsc::unbounded_channel();
    sdev::spawn(hosting::answer(questions));
    hosting::serve(answerer).await;
}
