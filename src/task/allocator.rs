//! Memory for tasks.
//!
//! An executor's first tasks, and all large ones, come from the global allocator. The others are
//! blocks in chunks, which are mapped from the kernel and hold one size each. That is several times
//! quicker, and an empty chunk can go back whatever else is alive, where a heap would be pinned by
//! its last allocation, and then shrink in one long pause.
#![allow(unsafe_code, reason = "this hands out raw memory")]

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::ptr::NonNull;

use crate::memory::Spares;
use crate::sorted_map::SortedSet;
use crate::sys::pages;

/// So that a small program, or a short `block_on`, maps nothing.
const FIRST_TASKS: usize = 256;
/// Also a chunk's alignment. No kernel that sdev runs on has larger pages.
const CHUNK: usize = 64 * 1024;
/// The room for a chunk's header, and the most alignment that a block can have.
const HEADER: usize = 64;
/// A block of class n has n times this size.
const STEP: usize = 16;
const CLASSES: usize = 128;

/// A free block begins with a pointer to the next one in its chunk.
type Link = Option<NonNull<u8>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Heap,
    Chunk,
}

/// A chunk that is mapped. Whoever unmaps it holds the last copy.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Chunk(NonNull<ChunkHeader>);

struct ChunkHeader {
    class: usize,
    free: Cell<Link>,
    /// The offset from which on no block has been handed out yet.
    untouched: Cell<usize>,
    used: Cell<usize>,
    /// The value of `used` at which the chunk moves to another of the allocator's lists.
    moves_at: Cell<usize>,
}

pub(super) struct Allocator {
    /// The chunk from which each class allocates. Once it is full, it is in no list for a while.
    current: [Cell<Option<Chunk>>; CLASSES],
    /// Chunks of which a quarter is free again, by class. Were they listed for a single block, a
    /// steady load would change this set for every task.
    with_room: RefCell<SortedSet<(usize, Option<Chunk>)>>,
    empty: RefCell<Vec<Chunk>>,
    spares: RefCell<Spares<4>>,
    /// How many more tasks go on the heap. `None` without an executor, when all do.
    first_tasks: Cell<Option<usize>>,
}

/// Under a sanitizer nothing has a class, so that misuse shows.
#[inline]
fn class_of(layout: Layout) -> Option<usize> {
    let class = layout.pad_to_align().size().div_ceil(STEP);
    (class < CLASSES && layout.align() <= HEADER && !cfg!(sanitizing)).then_some(class)
}

impl Deref for Chunk {
    type Target = ChunkHeader;

    #[inline]
    fn deref(&self) -> &ChunkHeader {
        // SAFETY: the chunk is mapped, and `format` wrote its header.
        unsafe { self.0.as_ref() }
    }
}

impl Chunk {
    /// # Safety
    ///
    /// `start` is that of a chunk of which nothing is in use.
    unsafe fn format(start: NonNull<ChunkHeader>, class: usize) -> Self {
        const { assert!(size_of::<ChunkHeader>() <= HEADER) };
        let (free, untouched) = (Cell::new(None), Cell::new(HEADER));
        let header = ChunkHeader { class, free, untouched, used: 0.into(), moves_at: 0.into() };
        // SAFETY: as the caller promises.
        unsafe { start.write(header) };
        Self(start)
    }

    #[inline]
    fn take_block(self, class: usize) -> Link {
        let block = match self.free.get() {
            Some(block) => {
                // SAFETY: `free` wrote a link at the start of every block in the list.
                self.free.set(unsafe { block.cast::<Link>().read() });
                block
            }
            None => {
                let end = Some(self.untouched.get() + class * STEP).filter(|&end| end <= CHUNK)?;
                // SAFETY: the block lies within the chunk.
                unsafe { self.0.byte_add(self.untouched.replace(end)) }.cast()
            }
        };
        self.used.set(self.used.get() + 1);
        Some(block)
    }

    /// # Safety
    ///
    /// The chunk is empty, and in no list.
    unsafe fn unmap(self) {
        // SAFETY: as the caller promises.
        unsafe { pages::unmap(self.0.cast(), CHUNK) };
    }
}

impl Allocator {
    pub(super) const fn new() -> Self {
        Self {
            current: [const { Cell::new(None) }; CLASSES],
            with_room: RefCell::new(SortedSet::new()),
            empty: RefCell::new(Vec::new()),
            spares: RefCell::new(Spares::new()),
            first_tasks: Cell::new(None),
        }
    }

    /// Uninitialised memory for `layout`.
    #[inline]
    pub(super) fn allocate(&self, layout: Layout) -> (NonNull<u8>, Origin) {
        match class_of(layout).and_then(|class| self.current[class].get()?.take_block(class)) {
            Some(block) => (block, Origin::Chunk),
            None => self.allocate_elsewhere(layout),
        }
    }

    #[inline(never)]
    fn allocate_elsewhere(&self, layout: Layout) -> (NonNull<u8>, Origin) {
        assert!(layout.size() >= size_of::<Link>());
        if let Some(left @ 1..) = self.first_tasks.get() {
            self.first_tasks.set(Some(left - 1));
        } else if self.first_tasks.get().is_some()
            && let Some(class) = class_of(layout)
            && let Some(block) = self.next_chunk(class).and_then(|it| it.take_block(class))
        {
            return (block, Origin::Chunk);
        }
        // SAFETY: the size is not zero.
        let block = NonNull::new(unsafe { alloc::alloc(layout) });
        (block.unwrap_or_else(|| alloc::handle_alloc_error(layout)), Origin::Heap)
    }

    /// Replaces a class's current chunk, which is full or missing.
    fn next_chunk(&self, class: usize) -> Option<Chunk> {
        let full = self.current[class].take();
        full.inspect(|full| full.moves_at.set(full.used.get() * 3 / 4));
        let chunk = self.take_chunk_with_room(class).or_else(|| {
            let start = self.take_empty_chunk().or_else(|| {
                let start = pages::map_aligned(CHUNK)?;
                // A class that has filled one chunk is likely to fill the next.
                full.inspect(|_| pages::populate(start, CHUNK));
                Some(start.cast())
            })?;
            // SAFETY: the chunk is empty or new.
            Some(unsafe { Chunk::format(start, class) })
        })?;
        chunk.moves_at.set(usize::MAX);
        self.current[class].set(Some(chunk));
        Some(chunk)
    }

    fn take_chunk_with_room(&self, class: usize) -> Option<Chunk> {
        let mut with_room = self.with_room.borrow_mut();
        let &(entry, ()) = with_room.first_from(&(class, None)).filter(|it| it.0.0 == class)?;
        with_room.remove(&entry);
        entry.1
    }

    fn take_empty_chunk(&self) -> Option<NonNull<ChunkHeader>> {
        let chunk = self.empty.borrow_mut().pop()?;
        self.spares.borrow_mut().reuse();
        Some(chunk.0)
    }

    /// # Safety
    ///
    /// This allocator gave `block` and `origin` for this layout, and the block is not used again.
    #[inline]
    pub(super) unsafe fn free(&self, block: NonNull<u8>, origin: Origin, layout: Layout) {
        if origin == Origin::Heap {
            // SAFETY: as the caller promises.
            return unsafe { alloc::dealloc(block.as_ptr(), layout) };
        }
        // SAFETY: the block lies in a chunk, which is aligned to its size.
        let chunk = Chunk(unsafe { block.sub(block.addr().get() % CHUNK) }.cast());
        // SAFETY: the block is ours now, and has the size and alignment of a link.
        unsafe { block.cast::<Link>().write(chunk.free.replace(Some(block))) };
        chunk.used.set(chunk.used.get() - 1);
        if chunk.used.get() == chunk.moves_at.get() {
            self.move_to_its_list(chunk);
        }
    }

    /// For a chunk that is not current.
    #[cold]
    fn move_to_its_list(&self, chunk: Chunk) {
        let (entry, has_executor) = ((chunk.class, Some(chunk)), self.first_tasks.get().is_some());
        chunk.moves_at.set(0);
        if chunk.used.get() > 0 {
            has_executor.then(|| self.with_room.borrow_mut().insert(entry, ()));
        } else if has_executor {
            self.with_room.borrow_mut().remove(&entry);
            self.empty.borrow_mut().push(chunk);
            self.spares.borrow_mut().add();
        } else {
            // SAFETY: it is empty, and without an executor there are no lists.
            unsafe { chunk.unmap() };
        }
    }

    #[inline]
    pub(super) fn has_spare_memory(&self) -> bool {
        self.spares.borrow().are_too_many()
    }

    pub(super) fn begin_period(&self) {
        self.spares.borrow_mut().begin_period();
    }

    /// Gives back one chunk, if any has been unneeded since `begin_period`.
    pub(super) fn release_some(&self) -> bool {
        let mut empty = self.empty.borrow_mut();
        self.spares.borrow_mut().take_unneeded() && {
            let left = empty.len() - 1;
            // SAFETY: it is empty, and leaves its list in the next line.
            unsafe { empty[left].unmap() };
            empty.truncate(left);
            if left < empty.capacity() / 4 {
                empty.shrink_to_fit();
            }
            true
        }
    }

    pub(super) fn open(&self) {
        self.first_tasks.set(Some(FIRST_TASKS));
    }

    /// Keeps nothing from now on. A chunk with results that handles still hold goes with the last.
    pub(super) fn close(&self) {
        self.first_tasks.set(None);
        self.with_room.take();
        self.spares.replace(Spares::new());
        let current = self.current.iter().filter_map(Cell::take);
        current.chain(self.empty.take()).for_each(|chunk| self.move_to_its_list(chunk));
    }
}
