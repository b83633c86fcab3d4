//! The part of a thread's context that belongs to this layer, which the C library uses without any
//! executor. The rest is in `task::context`.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Weak;

pub(super) struct ThreadState {
    /// The default loop. A loop empties this as it is freed.
    pub(super) default_loop: RefCell<Option<Weak<dyn Any>>>,
    /// The paused time on each of the three time bases, in microseconds. Zero while time runs.
    pub(super) paused: [Cell<u64>; 3],
    /// How many `TimeHold`s keep paused time from jumping.
    pub(super) time_holds: Cell<usize>,
}

thread_local! {
    /// It has no destructor, so it is cheap to reach and works while the thread ends.
    pub(super) static THREAD: ManuallyDrop<ThreadState> = const {
        ManuallyDrop::new(ThreadState {
            default_loop: RefCell::new(None),
            paused: [const { Cell::new(0) }; 3],
            time_holds: Cell::new(0),
        })
    };
}
