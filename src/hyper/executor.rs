//! Where hyper spawns the streams of an HTTP/2 connection.

/// Spawns hyper's futures with [`spawn`](crate::spawn), so they need not be `Send` and inherit
/// their connection's priority.
///
/// ```
/// use hyper::rt::Executor as _;
///
/// # sdev::block_on(async {
/// let (sender, receiver) = futures::channel::oneshot::channel();
/// sdev::hyper::Executor::new().execute(async { sender.send(7) });
/// assert_eq!(receiver.await, Ok(7));
/// # });
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Executor(());

impl Executor {
    /// Makes one.
    pub fn new() -> Self {
        Self(())
    }
}

impl<F: Future + 'static> hyper::rt::Executor<F> for Executor {
    #[track_caller]
    fn execute(&self, future: F) {
        drop(crate::spawn(future));
    }
}
