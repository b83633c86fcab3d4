//! A future of 256 KiB fits through every call that takes one, in a debug build on a test's stack.

use std::cell::Cell;
use std::time::Duration;

use futures::task::{LocalSpawnExt, SpawnExt};
use sdev::task::{Builder, Handle, JoinSet, Spawner, cooperative, yield_now};
use sdev::time::{self, Clock, timeout, timeout_at};
use sdev::{Priority, block_on, runtime, spawn};

use crate::support::isolated;

const SIZE: usize = 256 << 10;
const HOUR: Duration = Duration::from_secs(3600);

thread_local! {
    static FINISHED: Cell<u32> = const { Cell::new(0) };
}

/// Holds a buffer across an `await`, which makes it part of the future.
macro_rules! large_body {
    () => {{
        let buffer = [1_u8; SIZE];
        std::future::ready(()).await;
        std::hint::black_box(&buffer);
        FINISHED.set(FINISHED.get() + 1);
    }};
}

async fn large() {
    large_body!()
}

/// Checks that `call` has a large future run to its end. An overflow would end the whole process.
#[track_caller]
fn fits(call: fn()) {
    isolated(|| {
        let thread = std::thread::Builder::new().stack_size(2 << 20).spawn(move || {
            call();
            FINISHED.get()
        });
        assert_eq!(thread.unwrap().join().unwrap(), 1);
    });
}

/// Makes a test of each call, which is made in the main task, and whose result is awaited.
macro_rules! awaited {
    ($($name:ident: $call:expr;)*) => {$(
        #[test]
        fn $name() {
            fits(|| block_on(async { _ = $call.await }));
        }
    )*};
}

fn handle() -> Handle {
    Handle::current().unwrap()
}

async fn in_a_set(start: fn(&mut JoinSet<()>)) {
    let mut set = JoinSet::new();
    start(&mut set);
    set.join_next().await;
}

awaited! {
    through_spawn: spawn(large());
    through_a_builder: Builder::new().name("large").spawn(large());
    through_a_builder_into_a_set: in_a_set(|set| drop(Builder::new().spawn_into(set, large())));
    through_a_builder_on_a_handle: Builder::new().spawn_on(large(), &handle());
    through_a_builder_s_closure_on_a_handle: Builder::new().spawn_with_on(large, &handle());
    through_a_set: in_a_set(|set| drop(set.spawn(large())));
    through_a_set_from_an_iterator: (0..1).map(|_| large()).collect::<JoinSet<()>>().join_next();
    through_a_handle: handle().spawn(large());
    through_a_handle_s_closure: handle().spawn_with(large);
    through_timeout: timeout(HOUR, large());
    through_timeout_at: timeout_at(time::now() + HOUR, large());
    through_timeout_into_spawn: spawn(timeout(HOUR, large()));
    through_cooperative: cooperative(large());
}

/// The caller's own frame has a copy for each link of such a chain, up to five of the eight that fit.
/// So these run as a spawned task does, with no copy in a frame that called `block_on`.
#[test]
fn through_the_methods_of_a_timeout() {
    fn boxed<F: Future>(make: fn() -> F) -> std::pin::Pin<Box<F>> {
        Box::pin(make())
    }
    fits(|| _ = block_on(boxed(|| async { timeout(HOUR, large()).accuracy(HOUR).await })));
    fits(|| {
        _ = block_on(boxed(|| async {
            timeout(HOUR, large()).clock(Clock::Boottime).unwrap().await
        }))
    });
    fits(|| block_on(boxed(|| async { timeout(HOUR, large()).into_inner().await })));
}

#[test]
fn through_a_handle_s_closure_that_owns_the_future() {
    fits(|| {
        let future = large();
        block_on(handle().spawn_with(|| future)).unwrap();
    });
}

#[test]
fn through_block_on() {
    fits(|| block_on(large()));
}

#[test]
fn through_a_runtime() {
    fits(|| drop(runtime::Builder::new().run(large())));
}

#[test]
fn through_the_main_attribute() {
    #[sdev::main]
    async fn main() {
        large_body!()
    }
    fits(main);
}

#[sdev::test]
async fn under_the_test_attribute() {
    large_body!();
    assert_eq!(FINISHED.get(), 1);
}

#[test]
fn through_on_exit() {
    fits(|| {
        drop(runtime::Builder::new().run(async { runtime::on_exit(Priority::NORMAL, large()) }))
    });
}

#[test]
fn through_the_spawner() {
    fits(|| {
        block_on(async { Spawner::new().spawn_local(large()).map(|()| yield_now()).unwrap().await })
    });
    fits(|| block_on(async { Spawner::new().spawn(large()).map(|()| yield_now()).unwrap().await }));
}

#[cfg(feature = "hyper")]
#[test]
fn through_hyper_s_executor() {
    fits(|| {
        block_on(async {
            hyper::rt::Executor::execute(&sdev::hyper::Executor::new(), large());
            yield_now().await;
        });
    });
}
