use sdev_macros as sdev;

#[sdev::main(threads = 4)]
async fn unknown() {}

#[sdev::main(start_paused)]
async fn test_only() {}

#[sdev::main(watchdog, watchdog = false)]
async fn repeated() {}

#[sdev::main("watchdog")]
async fn no_name() {}

#[sdev::main(watchdog = "yes")]
async fn not_a_flag() {}

#[sdev::main(watchdog = true exit_on_panic)]
async fn no_comma() {}

#[sdev::main(exit_deadline)]
async fn no_value() {}

#[sdev::main(exit_deadline = 5)]
async fn no_quotes() {}

#[sdev::main(timer_accuracy = "50")]
async fn no_unit() {}

#[sdev::main(timer_accuracy = "ms")]
async fn no_number() {}

#[sdev::main(stall_warning = "1.5s")]
async fn fraction() {}

#[sdev::main(exit_deadline = "999999999999min")]
async fn overflow() {}

#[sdev::main(crate = "not a path")]
async fn bad_path() {}

#[sdev::main(worker_threads = 2)]
async fn workers_without_tokio() {}

#[sdev::main(tokio, worker_threads = 0)]
async fn no_workers() {}

#[sdev::test(tokio, start_paused)]
async fn two_clocks() {}

fn main() {}
