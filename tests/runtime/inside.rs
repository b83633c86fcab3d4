//! The dump, and warnings about what holds the loop.

use std::os::fd::AsRawFd;
use std::time::Duration;

use sdev::event::{Clock, Loop};
use sdev::task::{Builder, yield_now};
use sdev::{Priority, runtime};

use crate::support::capture_logs;

fn line_with<'a>(dump: &'a str, text: &str) -> &'a str {
    dump.lines().find(|line| line.contains(text)).unwrap_or_else(|| panic!("no {text} in {dump}"))
}

#[sdev::test(start_paused = true)]
async fn the_dump_tells_of_each_task_and_source() -> std::io::Result<()> {
    let (hour, event_loop) = (Duration::from_secs(3600), Loop::thread_default()?);
    let timer =
        event_loop.add_time_relative(Clock::Boottime, hour, Duration::ZERO, |_, _| Ok(()))?;
    timer.set_description(Some("rotate\nlogs"));
    timer.set_priority(Priority::IDLE)?;
    let builder = Builder::new().name("poller").priority(Priority::IMPORTANT);
    let (_poller, line) = (builder.spawn(std::future::pending::<()>()), line!());
    yield_now().await;
    let _fresh = Builder::new().name("fresh").spawn(async {});
    let socket = sdev::net::UnixDatagram::unbound()?;

    let dump = runtime::dump();
    let descriptor = format!("descriptor {}", socket.as_raw_fd());
    assert!(line_with(&dump, "async io source").ends_with(&descriptor), "{dump}");
    let counts = format!("loop: {} iterations, 0 wake-ups", event_loop.iteration());
    assert!(dump.starts_with(&counts), "{dump}");
    let timer = line_with(&dump, r#"time source "rotate\nlogs" added at tests/runtime/inside.rs"#);
    assert!(timer.ends_with("priority 100, oneshot, due in 3600s on Boottime"), "{timer}");
    let poller = line_with(&dump, &format!(r#"task "poller" spawned at {}:{line}:"#, file!()));
    assert!(poller.ends_with("priority -100, waiting, 1 polls"), "{poller}");
    assert!(line_with(&dump, r#""fresh""#).ends_with("priority 0, ready, 0 polls"));
    assert!(line_with(&dump, r#""main""#).ends_with("running, 2 polls"));
    Ok(())
}

#[test]
fn a_task_or_callback_that_holds_the_loop_is_named_only_on_request() {
    let stalls = || async {
        let block = || std::thread::sleep(Duration::from_millis(30));
        let event_loop = Loop::thread_default().unwrap();
        let source = event_loop.add_defer(move |_| {
            block();
            Ok(())
        });
        source.as_ref().unwrap().set_description(Some("slow callback"));
        Builder::new()
            .name("slow task")
            .priority(Priority::IDLE)
            .spawn(async move { block() })
            .await
    };
    let logs = capture_logs();
    runtime::Builder::new().run(stalls()).unwrap();
    runtime::Builder::new().stall_warning(Duration::from_secs(3600)).run(stalls()).unwrap();
    assert!(!logs.contains("held the loop"));
    runtime::Builder::new().stall_warning(Duration::from_millis(20)).run(stalls()).unwrap();
    assert!(logs.contains(r#"task "slow task" spawned at tests/runtime/inside.rs"#));
    assert!(logs.contains(r#"defer source "slow callback" added at tests/runtime/inside.rs"#));
}
