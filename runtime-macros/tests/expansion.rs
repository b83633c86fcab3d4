//! What the attributes ask of the builder, recorded by a stand-in for it.

use std::cell::RefCell;
use std::error::Error;

thread_local!(static CALLS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });

mod runtime {
    use std::task::{Context, Poll, Waker};
    use std::time::Duration;

    pub struct Builder;

    macro_rules! recorded {
        ($($method:ident($($value:ident: $type:ty)?)),*) => {$(
            pub fn $method(self $(, $value: $type)?) -> Self {
                let words = [stringify!($method).to_owned() $(, format!("{:?}", $value))?];
                super::CALLS.with_borrow_mut(|calls| calls.push(words.join(" ")));
                self
            }
        )*};
    }

    impl Builder {
        pub fn new() -> Self {
            Self
        }

        recorded! {
            shutdown_on_signal(on: bool), exit_on_panic(on: bool), watchdog(on: bool),
            start_paused(on: bool), timer_accuracy(time: Duration), exit_deadline(time: Duration),
            stall_warning(time: Duration), __ends_process(), for_test()
        }

        pub fn __main<F: Future>(self, future: F) -> F::Output {
            match std::pin::pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(output) => output,
                Poll::Pending => unreachable!("these tests never wait"),
            }
        }

        pub fn __test<F: Future>(self, future: F) -> F::Output {
            self.for_test().__main(future)
        }
    }
}

#[test]
fn options_become_builder_calls() {
    #[sdev_macros::main(
        crate = "crate",
        shutdown_on_signal,
        exit_on_panic = true,
        watchdog = false,
        timer_accuracy = "50ms",
        exit_deadline = "2min",
        stall_warning = "7us"
    )]
    async fn serve() {}
    serve();
    let expected = [
        "shutdown_on_signal true",
        "exit_on_panic true",
        "watchdog false",
        "timer_accuracy 50ms",
        "exit_deadline 120s",
        "stall_warning 7µs",
    ];
    assert_eq!(CALLS.take(), expected);
}

#[test]
fn only_a_function_named_main_ends_the_process() {
    #[sdev_macros::main(crate = "crate")]
    async fn main() -> impl PartialEq<u8> {
        3_u8
    }
    assert!(main() == 3);
    assert_eq!(CALLS.take(), ["__ends_process"]);
}

#[test]
fn the_body_coerces_to_the_declared_type() {
    #[sdev_macros::main(crate = "crate")]
    async fn fails() -> Result<u8, Box<dyn Error>> {
        if "1".parse::<u8>()? == 1 {
            return Err(Box::new(std::fmt::Error));
        }
        Ok(0)
    }
    assert!(fails().unwrap_err().is::<std::fmt::Error>());
}

#[sdev_macros::test(crate = "crate", start_paused, exit_deadline = "5s")]
async fn a_test_runs_as_one() {
    assert_eq!(CALLS.take(), ["start_paused true", "exit_deadline 5s", "for_test"]);
}

macro_rules! panicking_test {
    ($name:ident $body:block) => {
        #[sdev_macros::test(crate = "crate")]
        #[should_panic(expected = "on purpose")]
        async fn $name() $body
    };
}

panicking_test!(attributes_are_kept_also_through_a_macro { panic!("on purpose") });
