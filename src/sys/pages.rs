//! Taking pages from the kernel and giving them back, which an allocator does only when it suits it.

use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};

/// Maps `size` bytes at a multiple of `size`, which is a power of two and a whole number of pages.
pub(crate) fn map_aligned(size: usize) -> Option<NonNull<u8>> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: the kernel chooses the address, so nothing is overwritten.
    let wide = unsafe { libc::mmap(ptr::null_mut(), 2 * size, access, flags, -1, 0) };
    let wide = NonNull::new(wide.cast::<u8>()).filter(|_| wide != libc::MAP_FAILED)?;
    // The highest aligned part, since it borders on the last one and the kernel then merges the two.
    let above = wide.addr().get() % size;
    let at = |offset| NonNull::new(wide.as_ptr().wrapping_add(offset));
    // SAFETY: this is the start of the new mapping, which nobody else knows.
    unsafe { unmap(wide, size - above) };
    if above != 0 {
        // SAFETY: and this is its end.
        unsafe { unmap(at(2 * size - above)?, above) };
    }
    at(size - above)
}

/// # Safety
///
/// These are pages from `map_aligned`, and are not used again.
pub(crate) unsafe fn unmap(start: NonNull<u8>, size: usize) {
    // SAFETY: as the caller promises.
    if unsafe { libc::munmap(start.as_ptr().cast(), size) } != 0 {
        // A hole needs one more mapping, and the process may have all that it is allowed.
        // SAFETY: as above.
        unsafe { libc::madvise(start.as_ptr().cast(), size, libc::MADV_DONTNEED) };
    }
}

/// Makes pages resident in one call, which is cheaper than a fault for each. Before Linux 5.14 it
/// does nothing.
pub(crate) fn populate(start: NonNull<u8>, size: usize) {
    const MADV_POPULATE_WRITE: libc::c_int = 23;
    // SAFETY: this advice changes no content, wherever it points.
    unsafe { libc::madvise(start.as_ptr().cast(), size, MADV_POPULATE_WRITE) };
}

/// # Safety
///
/// Any bytes are a valid value of the type.
pub(crate) unsafe trait AnyBytes {}

// SAFETY: it is an integer.
unsafe impl AnyBytes for u32 {}

// SAFETY: it promises nothing about its bytes.
unsafe impl<T> AnyBytes for MaybeUninit<T> {}

/// Gives back the pages that lie wholly within `items`, which read as zeros afterwards. Where the
/// kernel refuses, as for locked memory, they stay as they are.
pub(crate) fn discard<T: AnyBytes>(items: &mut [T]) {
    // SAFETY: `getauxval` takes a number and has no preconditions.
    let page = unsafe { libc::getauxval(libc::AT_PAGESZ) } as usize;
    let bounds = items.as_mut_ptr_range();
    let start = bounds.start.map_addr(|start| start.next_multiple_of(page));
    if let size @ 1.. = (bounds.end.addr() / page * page).saturating_sub(start.addr()) {
        // SAFETY: the pages lie in a slice that is ours alone, and any bytes are valid there.
        unsafe { libc::madvise(start.cast(), size, libc::MADV_DONTNEED) };
    }
}
