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
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use super::join_error::{contain, discard};
use super::list::Link;
use super::run_queue::RunQueue;
use super::waker::TaskId;
use super::{JoinError, spare, table};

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

/// Marks on a task.
pub(super) mod mark {
    pub(in crate::task) const ABORTED: u8 = 1;
    pub(in crate::task) const NAMED: u8 = 2;
    pub(super) const DETACHED: u8 = 4;
    pub(in crate::task) const TICKETED: u8 = 8;
}

pub(super) struct Header {
    vtable: &'static VTable,
    pub(super) id: Cell<TaskId>,
    /// Where it runs. `None` once it has finished.
    pub(super) queue: Cell<Option<Rc<RunQueue>>>,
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
    marks: Cell<u8>,
}

struct VTable {
    poll: unsafe fn(&TaskRef),
    cancel: unsafe fn(&TaskRef, JoinError),
    free: unsafe fn(NonNull<Header>),
    body_offset: usize,
}

#[repr(C)]
struct Task<F: Future> {
    header: Header,
    body: Body<F>,
}

#[repr(C)]
union Body<F: Future> {
    future: ManuallyDrop<F>,
    result: ManuallyDrop<Result<F::Output, JoinError>>,
}

pub(super) struct TaskRef(NonNull<Header>);

/// The right to a task's result. Dropping it detaches the task.
pub(super) struct Claim<T>(TaskRef, PhantomData<Cell<T>>);

impl<T> Unpin for Claim<T> {}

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
    pub(super) fn is(&self, mark: u8) -> bool {
        self.marks.get() & mark != 0
    }

    #[inline]
    pub(super) fn mark(&self, mark: u8) {
        self.marks.set(self.marks.get() | mark);
    }
}

impl TaskRef {
    #[inline]
    fn body<T>(&self, offset: usize) -> NonNull<T> {
        // SAFETY: callers give the offset of the body, which lies within the allocation.
        unsafe { self.0.byte_add(offset) }.cast()
    }

    /// Polls the future, unless it has finished or is running. This never unwinds.
    #[inline]
    pub(super) fn poll(&self) {
        if self.stage.get() == Stage::Waiting {
            self.stage.set(Stage::Running);
            // SAFETY: the vtable is that of this task's future, which is now ours (rule 2).
            unsafe { (self.vtable.poll)(self) };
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

impl<F: Future> Task<F> {
    const BODY: usize = mem::offset_of!(Self, body);
    const VTABLE: VTable = VTable {
        poll: Self::poll,
        cancel: Self::finish_with,
        free: Self::free,
        body_offset: Self::BODY,
    };

    /// # Safety
    ///
    /// `task` is a `Task<F>` that the caller has moved to `Running`.
    unsafe fn poll(task: &TaskRef) {
        // SAFETY: the body is the future, and nobody else touches it while it is `Running`.
        let future = unsafe { task.body::<F>(Self::BODY).as_mut() };
        // SAFETY: the allocation never moves, and outlives the future (rule 3).
        let future = unsafe { Pin::new_unchecked(future) };
        // Dropping this waker would do nothing.
        let waker = ManuallyDrop::new(task.id.get().waker());
        let result = match contain(|| future.poll(&mut Context::from_waker(&waker))) {
            Ok(Poll::Pending) => return task.stage.set(Stage::Waiting),
            Ok(Poll::Ready(output)) => Ok(output),
            Err(panic) => Err(panic),
        };
        // SAFETY: as promised by our caller.
        unsafe { Self::finish(task, result) };
    }

    /// # Safety
    ///
    /// As `poll`.
    unsafe fn finish_with(task: &TaskRef, error: JoinError) {
        // SAFETY: as promised by our caller.
        unsafe { Self::finish(task, Err(error)) };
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
            discard(mem::replace(&mut result, Err(panic)));
        }
        if task.is(mark::DETACHED) {
            task.stage.set(Stage::Empty);
            discard(result);
        } else {
            // SAFETY: the body has the size and alignment of the result too.
            unsafe { task.body(Self::BODY).write(result) };
            task.stage.set(Stage::Finished);
            if let Some(joiner) = task.joiner.take() {
                wake_joiner(joiner);
            }
        }
        table::remove(task);
    }

    /// # Safety
    ///
    /// `header` is that of a `Task<F>` with no references and an empty body.
    unsafe fn free(header: NonNull<Header>) {
        // SAFETY: this is the allocation's layout. A finished task's header owns nothing.
        unsafe { spare::free(header.cast(), Layout::new::<Self>()) };
    }
}

fn wake_joiner(joiner: Waker) {
    discard(contain(|| joiner.wake()));
}

impl<T> Claim<T> {
    /// Makes a task that is in no table yet.
    ///
    /// # Safety
    ///
    /// If `F` borrows, the task is finished or cancelled, and the claim dropped, before that ends.
    #[inline]
    pub(super) unsafe fn new<F>(future: F, location: &'static Location<'static>) -> Self
    where
        F: Future<Output = T>,
    {
        let task = spare::allocate(Layout::new::<Task<F>>()).cast::<Task<F>>();
        let header = Header {
            vtable: &Task::<F>::VTABLE,
            id: Cell::default(),
            queue: Cell::default(),
            link: Link::default(),
            joiner: Cell::default(),
            location,
            polls: Cell::default(),
            references: Cell::new(1),
            stage: Cell::new(Stage::Waiting),
            scheduled: Cell::default(),
            marks: Cell::default(),
        };
        // SAFETY: the memory is ours, and has the layout of a `Task<F>`.
        unsafe { task.write(Task { header, body: Body { future: ManuallyDrop::new(future) } }) };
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
            // SAFETY: the body was the result, whose type `new` tied to this claim's.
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
        self.0.mark(mark::DETACHED);
        self.0.joiner.take();
        if let Some(result) = self.take_result() {
            discard(result);
        }
    }
}

impl<T> Drop for Claim<T> {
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
