//! calloop.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use calloop::generic::Generic;
use calloop::timer::{TimeoutAction, Timer};
use calloop::{Dispatcher, Interest, LoopHandle, Mode, PostAction, RegistrationToken};
use workloads::callbacks::{self, EventLoop, Urgency};
use workloads::{Job, report};

fn main() {
    let job = Job::from_args();
    let inner = calloop::EventLoop::try_new().expect("create a loop");
    let (handle, start) = (inner.handle(), Instant::now());
    callbacks::run(Calloop { inner, handle, start }, job)
}

struct Calloop {
    inner: calloop::EventLoop<'static, ()>,
    handle: LoopHandle<'static, ()>,
    start: Instant,
}

impl EventLoop for Calloop {
    type Timer = (Dispatcher<'static, Timer, ()>, RegistrationToken);

    fn watch(&mut self, fd: BorrowedFd<'static>, urgency: Urgency, callback: impl Fn() + 'static) {
        if urgency == Urgency::Urgent {
            report::cannot_run("it has no priorities");
        }
        let source = Generic::new(fd, Interest::READ, Mode::Level);
        let added = self.handle.insert_source(source, move |_, _, ()| {
            callback();
            Ok(PostAction::Continue)
        });
        added.expect("add a descriptor");
    }

    fn add_timer(&mut self, delay: Duration) -> Self::Timer {
        let timer = Timer::from_deadline(self.start + delay);
        let dispatcher = Dispatcher::new(timer, |_, (), ()| TimeoutAction::Drop);
        let token = self.handle.register_dispatcher(dispatcher.clone());
        (dispatcher, token.expect("add a timer"))
    }

    fn move_timer(&mut self, (dispatcher, token): &mut Self::Timer, delay: Duration) {
        dispatcher.as_source_mut().set_deadline(self.start + delay);
        self.handle.update(token).expect("move a timer");
    }

    fn step(&mut self) {
        self.inner.dispatch(Duration::ZERO, &mut ()).expect("dispatch");
    }

    fn run(&mut self) {
        self.inner.run(None, &mut (), |()| {}).expect("run");
    }
}
