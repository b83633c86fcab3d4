//! The examples that show the loop.

use std::process::Command;

use crate::support::example;

fn output_of(name: &str) -> String {
    let output = Command::new(example(name)).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn callbacks_counts_down() {
    assert_eq!(output_of("callbacks"), "three\ntwo\none\ngoodbye\n");
}

#[test]
fn foreign_loop_drives_a_timer_a_source_and_a_task_on_one_thread() {
    let lines = "the timer writes to the pipe\nthe pipe wakes the task\nthe task has slept\n";
    assert_eq!(output_of("foreign_loop"), format!("{lines}threads: 1\n"));
}

#[test]
fn coalesce_serves_a_thousand_timers_in_a_few_wake_ups() {
    let output = output_of("coalesce");
    let served = |line: &str| line.split_whitespace().next().unwrap().parse::<u32>().unwrap();
    assert_eq!(output.lines().map(served).sum::<u32>(), 1000);
    assert!(output.lines().count() <= 10, "{output}");
}
