//! A task's one allocation: a header, then its future or its result.
//!
//! 1. `TaskRef` counts references. It is not `Send`, and wakers hold none.
//! 2. `Header::stage` says what the body holds. Only a caller that has moved it from `Waiting` to
//!    `Running` touches the future, which is pinned and dropped in place.
//! 3. The memory is freed only when the body is `Empty`, so freeing runs no code of the task's.
#![allow(unsafe_code, reason = "the task is a thin pointer to a header and a pinned future")]

use std::alloc::Layout;
use std::cell::Cell;
use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};
use std::ops::Deref;
use std::panic::Location;
use std::pin::Pin;
use std::ptr::NonNull;
use std::task::{Context, Poll, Waker};

use super::allocator::{Allocator, Origin};
use super::id::TaskId;
use super::join_error::{JoinError, contain};
use super::label::Label;
use super::list::Link;
use super::run_queue::QueueSlot;
use crate::sys::prefetch_at;

/// What a task needs of the executor. With this, the cell needs to know nothing of the context.
pub(super) trait Schedule {
    /// Dropping it must do nothing, since it is not dropped.
    fn waker(task: &TaskRef) -> Waker;

    fn label(task: &TaskRef) -> Label;

    /// Disposes of a result that no handle will take. It must not unwind.
    fn discard<T>(result: Result<T, JoinError>);

    /// The task has been cancelled. One that finishes in a poll is removed by whoever polled it.
    fn remove(task: &TaskRef);

    fn with_allocator<T>(visit: impl FnOnce(&Allocator) -> T) -> T;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// The body is the future.
    Waiting,
    /// The body is the future, which is being polled or dropped.
    Running,
    /// The body is the result.
    Finished,
    Empty,
}

pub(super) mod flag {
    pub(in crate::task) const ABORTED: u8 = 1;
    /// The table has a name for it.
    pub(in crate::task) const NAMED: u8 = 2;
    /// Its handle is gone.
    pub(super) const DETACHED: u8 = 4;
    /// The table has the state that its abort handles share.
    pub(in crate::task) const HAS_ABORT_HANDLE: u8 = 8;
    /// No warning, or no second one, is to say that it never ran.
    pub(in crate::task) const MAY_NEVER_RUN: u8 = 16;
    /// Its memory is the global allocator's.
    pub(super) const ON_HEAP: u8 = 32;
}

pub(super) struct Header {
    vtable: &'static VTable,
    pub(super) id: Cell<TaskId>,
    /// Where it runs. Empty once it has finished.
    pub(super) queue: QueueSlot,
    /// Its place in the queue, while it is `scheduled`.
    pub(super) link: Link,
    joiner: Cell<Option<Waker>>,
    pub(super) location: &'static Location<'static>,
    pub(super) polls: Cell<u32>,
    /// At most one each for the table, the handle, a queue's list, and a few locals.
    references: Cell<u8>,
    stage: Cell<Stage>,
    /// It is in a list. Only `List` changes this.
    pub(super) scheduled: Cell<bool>,
    flags: Cell<u8>,
}

struct VTable {
    poll: unsafe fn(&TaskRef) -> bool,
    cancel: unsafe fn(&TaskRef, JoinError),
    free: unsafe fn(NonNull<Header>),
    body_offset: usize,
}

#[repr(C)]
struct Task<F: Future, S> {
    header: Header,
    body: Body<F>,
    scheduler: PhantomData<S>,
}

#[repr(C)]
union Body<F: Future> {
    future: ManuallyDrop<F>,
    result: ManuallyDrop<Result<F::Output, JoinError>>,
}

pub(super) struct TaskRef(NonNull<Header>);

/// The right to a task's result. Dropping it detaches the task.
pub(super) struct RawJoinHandle<T, S: Schedule>(TaskRef, PhantomData<(Cell<T>, S)>);

impl<T, S: Schedule> Unpin for RawJoinHandle<T, S> {}

impl Header {
    #[inline]
    pub(super) fn stage(&self) -> Stage {
        self.stage.get()
    }

    #[inline]
    pub(super) fn is_finished(&self) -> bool {
        matches!(self.stage.get(), Stage::Finished | Stage::Empty)
    }

    #[inline]
    pub(super) fn is(&self, flag: u8) -> bool {
        self.flags.get() & flag != 0
    }

    #[inline]
    pub(super) fn set(&self, flag: u8) {
        self.flags.set(self.flags.get() | flag);
    }
}

impl TaskRef {
    #[inline]
    fn body<T>(&self, offset: usize) -> NonNull<T> {
        // SAFETY: callers give the offset of the body, which lies within the allocation.
        unsafe { self.0.byte_add(offset) }.cast()
    }

    /// Begins to fetch the start of the future, which among many tasks is seldom in the cache.
    #[inline]
    pub(super) fn prefetch_future(&self) {
        for offset in [64, 128, 192] {
            prefetch_at(self.0.as_ptr().cast::<u8>().wrapping_add(offset));
        }
    }

    /// Puts the task on its queue, and tells whether that must be triggered.
    #[inline]
    pub(super) fn enqueue(&self) -> bool {
        self.queue.push(self)
    }

    /// Has the task polled in its turn.
    #[inline]
    pub(super) fn schedule(&self) {
        if self.enqueue() {
            self.trigger_queue();
        }
    }

    #[cold]
    pub(super) fn trigger_queue(&self) {
        self.queue.get().inspect(|queue| queue.trigger());
    }

    /// Polls the future, unless it has finished or is running, and tells whether that finished it.
    /// This never unwinds.
    #[inline]
    #[must_use]
    pub(super) fn poll(&self) -> bool {
        self.stage.get() == Stage::Waiting && {
            self.stage.set(Stage::Running);
            // SAFETY: the vtable is that of this task's future, which is now ours (rule 2).
            unsafe { (self.vtable.poll)(self) }
        }
    }

    /// Drops the future, unless it has finished or is running. This never unwinds.
    pub(super) fn cancel(&self, error: JoinError) {
        if self.stage.get() == Stage::Waiting {
            self.stage.set(Stage::Running);
            // SAFETY: the vtable is that of this task's future, which is now ours (rule 2).
            unsafe { (self.vtable.cancel)(self, error) };
        }
    }
}

impl<F: Future, S: Schedule> Task<F, S> {
    const BODY: usize = mem::offset_of!(Self, body);
    const VTABLE: VTable = VTable {
        poll: Self::poll,
        cancel: Self::finish_with,
        free: Self::free,
        body_offset: Self::BODY,
    };

    /// # Safety
    ///
    /// `task` is a `Self` that the caller has moved to `Running`.
    unsafe fn poll(task: &TaskRef) -> bool {
        // SAFETY: the body is the future, and nobody else touches it while it is `Running`.
        let future = unsafe { task.body::<F>(Self::BODY).as_mut() };
        // SAFETY: the allocation never moves, and outlives the future (rule 3).
        let future = unsafe { Pin::new_unchecked(future) };
        let waker = ManuallyDrop::new(S::waker(task));
        let result = match contain(|| future.poll(&mut Context::from_waker(&waker))) {
            Ok(Poll::Pending) => {
                task.stage.set(Stage::Waiting);
                return false;
            }
            Ok(Poll::Ready(output)) => Ok(output),
            Err(panic) => Err(panic.of(|| S::label(task))),
        };
        // SAFETY: as promised by our caller.
        unsafe { Self::finish(task, result) };
        true
    }

    /// # Safety
    ///
    /// As `poll`.
    unsafe fn finish_with(task: &TaskRef, error: JoinError) {
        // SAFETY: as promised by our caller.
        unsafe { Self::finish(task, Err(error)) };
        S::remove(task);
    }

    /// # Safety
    ///
    /// As `poll`.
    #[inline]
    unsafe fn finish(task: &TaskRef, mut result: Result<F::Output, JoinError>) {
        // SAFETY: the body is the future, and from here on it is never treated as one again.
        let dropped = contain(|| unsafe { task.body::<F>(Self::BODY).drop_in_place() });
        if let Err(panic) = dropped
            && !result.as_ref().is_err_and(JoinError::is_panic)
        {
            S::discard(mem::replace(&mut result, Err(panic.of(|| S::label(task)))));
        }
        if task.is(flag::DETACHED) {
            task.stage.set(Stage::Empty);
            Self::discard(task, result);
        } else {
            // SAFETY: the body has the size and alignment of the result too.
            unsafe { task.body(Self::BODY).write(result) };
            task.stage.set(Stage::Finished);
            if let Some(joiner) = task.joiner.take() {
                S::discard(contain(|| joiner.wake()));
            }
        }
    }

    #[inline]
    fn discard(task: &TaskRef, result: Result<F::Output, JoinError>) {
        let dropped = |output| contain(|| drop(output)).map_err(|it| it.of(|| S::label(task)));
        S::discard(result.and_then(dropped));
    }

    /// # Safety
    ///
    /// `header` is that of a `Self` with no references and an empty body.
    unsafe fn free(header: NonNull<Header>) {
        // SAFETY: it has not been freed yet.
        let is_on_heap = unsafe { header.as_ref() }.is(flag::ON_HEAP);
        let origin = if is_on_heap { Origin::Heap } else { Origin::Chunk };
        // SAFETY: a task never leaves the thread that allocated it, and once it has finished its
        // header owns nothing.
        S::with_allocator(|it| unsafe { it.free(header.cast(), origin, Layout::new::<Self>()) });
    }
}

impl<T, S: Schedule> RawJoinHandle<T, S> {
    /// Makes a task that is in no table yet.
    ///
    /// # Safety
    ///
    /// If `F` borrows, the task is finished or cancelled, and the handle dropped, before that ends.
    #[inline]
    pub(super) unsafe fn new<F>(future: F, location: &'static Location<'static>) -> Self
    where
        F: Future<Output = T>,
    {
        let (block, origin) = S::with_allocator(|it| it.allocate(Layout::new::<Task<F, S>>()));
        let task = block.cast::<Task<F, S>>();
        let header = Header {
            vtable: &Task::<F, S>::VTABLE,
            id: Cell::default(),
            queue: QueueSlot::new(),
            link: Link::default(),
            joiner: Cell::default(),
            location,
            polls: Cell::default(),
            references: Cell::new(1),
            stage: Cell::new(Stage::Waiting),
            scheduled: Cell::default(),
            flags: Cell::new(if origin == Origin::Heap { flag::ON_HEAP } else { 0 }),
        };
        let body = Body { future: ManuallyDrop::new(future) };
        // SAFETY: the memory is ours, and has the layout of this task.
        unsafe { task.write(Task { header, body, scheduler: PhantomData }) };
        Self(TaskRef(task.cast()), PhantomData)
    }

    #[inline]
    pub(super) fn of<F>(future: F, location: &'static Location<'static>) -> Self
    where
        F: Future<Output = T> + 'static,
    {
        // SAFETY: the future borrows nothing.
        unsafe { Self::new(future, location) }
    }

    #[inline]
    pub(super) fn task(&self) -> &TaskRef {
        &self.0
    }

    #[inline]
    pub(super) fn take_result(&self) -> Option<Result<T, JoinError>> {
        (self.0.stage.get() == Stage::Finished).then(|| {
            self.0.stage.set(Stage::Empty);
            // SAFETY: the body was the result, whose type `new` tied to this handle's.
            unsafe { self.0.body(self.0.vtable.body_offset).read() }
        })
    }

    /// Has `waker` woken when the task finishes.
    pub(super) fn set_joiner(&self, waker: &Waker) {
        let known = self.0.joiner.take().filter(|known| known.will_wake(waker));
        let waker = known.unwrap_or_else(|| waker.clone());
        if self.0.is_finished() { waker.wake() } else { self.0.joiner.set(Some(waker)) }
    }

    #[inline(never)]
    fn detach(&self) {
        self.0.set(flag::DETACHED);
        self.0.joiner.take();
        if let Some(result) = self.take_result() {
            S::discard(result);
        }
    }
}

impl<T, S: Schedule> Drop for RawJoinHandle<T, S> {
    #[inline]
    fn drop(&mut self) {
        if self.0.stage.get() != Stage::Empty {
            self.detach();
        }
    }
}

impl Deref for TaskRef {
    type Target = Header;

    #[inline]
    fn deref(&self) -> &Header {
        // SAFETY: a reference keeps the allocation, and the header is only ever shared.
        unsafe { self.0.as_ref() }
    }
}

impl PartialEq for TaskRef {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Clone for TaskRef {
    #[inline]
    fn clone(&self) -> Self {
        self.references.set(self.references.get() + 1);
        Self(self.0)
    }
}

impl Drop for TaskRef {
    #[inline]
    fn drop(&mut self) {
        self.references.set(self.references.get() - 1);
        if self.references.get() == 0 && self.stage.get() == Stage::Empty {
            // SAFETY: this was the last reference, and the vtable is this task's.
            unsafe { (self.vtable.free)(self.0) };
        }
    }
}
