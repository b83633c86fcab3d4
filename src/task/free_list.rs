//! Memory for tasks. Blocks of finished tasks are kept for the next ones, up to a small limit,
//! since the allocator would otherwise be half the cost of a short task.
#![allow(unsafe_code, reason = "this hands out raw memory")]

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ptr::NonNull;

/// The most that a thread keeps. Under a sanitizer it is nothing, so that misuse shows.
const LIMIT: usize = if cfg!(sanitizing) { 0 } else { 256 * 1024 };
const CLASSES: usize = 64;
const STEP: usize = 16;

/// A free block begins with a pointer to the next one of its class.
type Link = Option<NonNull<u8>>;

pub(super) struct FreeList {
    by_class: [Cell<Link>; CLASSES],
    /// How many more bytes may be kept. Zero while the thread has no executor to free them.
    room: Cell<usize>,
}

/// The sizes are those that glibc's allocator serves without waste.
#[inline]
const fn class_layout(class: usize) -> Layout {
    match Layout::from_size_align(class * STEP + size_of::<Link>(), STEP) {
        Ok(layout) => layout,
        Err(_) => unreachable!(),
    }
}

#[inline]
fn class_of(layout: Layout) -> Option<usize> {
    let class = layout.size().saturating_sub(size_of::<Link>()).div_ceil(STEP);
    (class < CLASSES && layout.align() <= STEP).then_some(class)
}

impl FreeList {
    pub(super) const fn new() -> Self {
        Self { by_class: [const { Cell::new(None) }; CLASSES], room: Cell::new(0) }
    }

    #[inline]
    fn pop(&self, class: usize) -> Link {
        let block = self.by_class[class].get()?;
        // SAFETY: `free` wrote a link at the start of every block in the list.
        self.by_class[class].set(unsafe { block.cast::<Link>().read() });
        self.room.set(self.room.get() + class_layout(class).size());
        Some(block)
    }

    /// Uninitialised memory for `layout`.
    #[inline]
    pub(super) fn allocate(&self, layout: Layout) -> NonNull<u8> {
        let class = class_of(layout);
        class.and_then(|class| self.pop(class)).unwrap_or_else(|| {
            let layout = class.map_or(layout, class_layout);
            assert!(layout.size() != 0);
            // SAFETY: the size is not zero.
            NonNull::new(unsafe { alloc::alloc(layout) })
                .unwrap_or_else(|| alloc::handle_alloc_error(layout))
        })
    }

    /// # Safety
    ///
    /// `block` came from `allocate` with this layout, and is not used again.
    #[inline]
    pub(super) unsafe fn free(&self, block: NonNull<u8>, layout: Layout) {
        let class = class_of(layout);
        let layout = class.map_or(layout, class_layout);
        if let Some((class, room)) = class.zip(self.room.get().checked_sub(layout.size())) {
            self.room.set(room);
            let next = self.by_class[class].replace(Some(block));
            // SAFETY: a block of any class is ours now, and has the size and alignment of a link.
            unsafe { block.cast::<Link>().write(next) };
        } else {
            // SAFETY: `allocate` used this very layout.
            unsafe { alloc::dealloc(block.as_ptr(), layout) };
        }
    }

    pub(super) fn start_keeping(&self) {
        self.stop_keeping();
        self.room.set(LIMIT);
    }

    pub(super) fn stop_keeping(&self) {
        for class in 0..CLASSES {
            while let Some(block) = self.pop(class) {
                // SAFETY: a block in the list was allocated with the layout of its class.
                unsafe { alloc::dealloc(block.as_ptr(), class_layout(class)) };
            }
        }
        self.room.set(0);
    }
}
