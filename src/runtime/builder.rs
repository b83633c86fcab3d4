//! The options of a program's loop.

use std::io;
use std::time::Duration;

use super::life::{self, Outcome};
use super::options::Options;

/// What [`#[sdev::main]`](crate::main) does, with the same options, as plain code.
///
/// ```
/// use sdev::runtime::{Builder, Outcome};
/// use std::time::Duration;
///
/// let builder = Builder::new().timer_accuracy(Duration::from_millis(1));
/// assert_eq!(builder.run(async { 7 })?, Outcome::Returned(7));
/// # std::io::Result::Ok(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a builder does nothing until `run` is called"]
pub struct Builder(Options);

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// A builder with the defaults.
    pub fn new() -> Self {
        Self(Options::default())
    }

    /// Makes `TERM` and `INT` begin the shutdown, with exit code 0. A second one, more than 250 ms
    /// after the first, ends the process at once. A signal that was ignored at the start stays ignored. Off by default.
    pub fn shutdown_on_signal(self, on: bool) -> Self {
        Self(Options { shutdown_on_signal: on, ..self.0 })
    }

    /// Makes a panic that no [`JoinHandle`](crate::task::JoinHandle) takes begin the shutdown, and
    /// continue from [`run`](Self::run) afterwards. Off by default, but on in a test. It
    /// does not cover tokio's tasks, since tokio does not tell of their panics.
    pub fn exit_on_panic(self, on: bool) -> Self {
        Self(Options { exit_on_panic: Some(on), ..self.0 })
    }

    /// Whether to feed the service manager's watchdog if it asks for that. On by default, but off
    /// in a test.
    pub fn watchdog(self, on: bool) -> Self {
        Self(Options { watchdog: Some(on), ..self.0 })
    }

    /// Sets the accuracy of this thread's sleeps, timeouts and intervals that choose none. Zero,
    /// the default, means a sixteenth of the duration and at most 250 ms.
    pub fn timer_accuracy(self, accuracy: Duration) -> Self {
        Self(Options { timer_accuracy: accuracy, ..self.0 })
    }

    /// Sets how long the shutdown waits for `main`, the exit hooks and the
    /// [guards](super::ShutdownGuard) together. 30 s by default.
    pub fn exit_deadline(self, deadline: Duration) -> Self {
        Self(Options { exit_deadline: deadline, ..self.0 })
    }

    /// Gives a warning that names any task or callback that holds the loop for longer than this.
    pub fn stall_warning(self, threshold: Duration) -> Self {
        Self(Options { stall_warning: Some(threshold), ..self.0 })
    }

    /// Runs on [paused time](crate::time::paused), for a test.
    pub fn start_paused(self, paused: bool) -> Self {
        Self(Options { start_paused: paused, ..self.0 })
    }

    /// Hosts a tokio runtime on the loop's own thread, so that crates which need one work unchanged.
    /// Needs the feature `tokio`. See [Hosting tokio](super#hosting-tokio).
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// sdev::runtime::Builder::new().tokio(true).run(async {
    ///     let task = tokio::spawn(sdev::time::sleep(Duration::from_millis(1)));
    ///     task.await.unwrap();
    /// })?;
    /// # std::io::Result::Ok(())
    /// ```
    #[cfg(feature = "tokio")]
    pub fn tokio(self, on: bool) -> Self {
        Self(Options { tokio: on, ..self.0 })
    }

    /// Runs the tasks of the hosted [`tokio`](Self::tokio) on so many threads of their own. `main` and
    /// sdev's tasks stay on the loop.
    #[cfg(feature = "tokio")]
    pub fn worker_threads(self, count: usize) -> Self {
        Self(Options { worker_threads: Some(count), ..self.0 })
    }

    /// Runs this thread's default loop through its whole life, with `main` as its first task.
    /// Afterwards the thread has no default loop.
    ///
    /// # Errors
    ///
    /// If the loop cannot be made or run, the watchdog's variables are malformed, or
    /// options do not go together.
    ///
    /// # Panics
    ///
    /// After the shutdown, if `main` or a callback panicked. At once, if the thread's loop is
    /// running already.
    #[track_caller]
    pub fn run<F: Future>(self, main: F) -> io::Result<Outcome<F::Output>> {
        // Boxed first, or a debug build would copy it on the stack at every call below.
        life::run(&self.0, Box::pin(main))
    }

    #[doc(hidden)]
    pub fn __ends_process(self) -> Self {
        Self(Options { ends_process: true, ..self.0 })
    }

    #[doc(hidden)]
    #[track_caller]
    pub fn __main<F: Future>(self, main: F) -> F::Output {
        match life::run(&self.0, Box::pin(main)) {
            Ok(Outcome::Returned(output)) => output,
            // Only the low byte reaches the parent, and a failure must not read as success.
            Ok(Outcome::Exited(code)) => std::process::exit(u8::try_from(code).unwrap_or(1).into()),
            Err(error) => {
                eprintln!("Error: {error}");
                std::process::exit(1)
            }
        }
    }

    #[doc(hidden)]
    #[track_caller]
    pub fn __test<F: Future>(mut self, test: F) -> F::Output {
        self.0.exit_on_panic.get_or_insert(true);
        self.0.watchdog.get_or_insert(false);
        match life::run(&self.0, Box::pin(test)) {
            Ok(Outcome::Returned(output)) => output,
            Ok(Outcome::Exited(code)) => panic!("the test's loop was told to exit with {code}"),
            Err(error) => panic!("the test's loop failed: {error}"),
        }
    }
}
