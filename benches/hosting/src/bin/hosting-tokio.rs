//! tokio alone, on one thread.

#[tokio::main(flavor = "current_thread")]
async fn main() {
    if hosting::is_urgent_workload() {
        hosting::start_busy_tasks();
        tokio::spawn(hosting::report_lateness(tokio::time::sleep)).await.expect("time the sleeps");
    }
    let (answerer, questions) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(hosting::answer(questions));
    hosting::serve(answerer).await;
}
