//! Reading, writing and seeking: the calls of a [`File`] that are polled.

use std::io::{self, IoSlice, Seek, SeekFrom};
use std::pin::Pin;
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll, ready};

use futures_io::{AsyncRead, AsyncSeek, AsyncWrite};

use super::cached::{Cache, MOST_AT_ONCE};
use super::descriptor::Descriptor;
use super::mount::FileSystem;
use super::queue::{Flush, Queue, gather};
use super::reply::Reply;
use super::sys::{self, Destination};
use super::{File, blocking};
use crate::task::{ShutdownGuard, budget};

/// The calls that a poll has started, and whose result the next poll of the same kind takes.
///
/// Their futures may have been cancelled. So each call drops the replies that it makes stale, such as
/// that of a flush when more is written. It drops no more than those, since the two halves of a split
/// file poll in turn.
#[derive(Default)]
pub(super) struct InFlight {
    read: Option<Reply<usize>>,
    write: Option<(Arc<Vec<u8>>, Reply<usize>)>,
    flush: Option<Flush>,
    /// Boxed, since it is rare and would make every `File` larger.
    close: Option<Box<Flush>>,
    seek: Option<(SeekFrom, Reply<u64>)>,
    /// Where the last of tokio's seeks has led.
    #[cfg(feature = "tokio")]
    position: u64,
    /// The bytes read from the cache since the task last had to wait.
    copied: usize,
}

/// Takes the result out of a slot that holds a reply.
fn poll_slot<F: Future + Unpin>(
    slot: &mut Option<F>,
    cx: &mut Context<'_>,
) -> Poll<Option<F::Output>> {
    let Some(reply) = slot else { return Poll::Ready(None) };
    let result = ready!(Pin::new(reply).poll(cx));
    *slot = None;
    Poll::Ready(Some(result))
}

impl File {
    fn in_flight(&mut self) -> &mut InFlight {
        self.in_flight.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    /// Polls within the task's budget, and names the file in an error.
    fn poll_to<T>(
        &mut self,
        verb: &str,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Self, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        budget::spend(cx, |cx| poll(self, cx)).map(|result| self.descriptor().explain(verb, result))
    }

    fn read_into(
        &mut self,
        cx: &mut Context<'_>,
        destination: &mut (impl Destination + ?Sized),
    ) -> Poll<io::Result<usize>> {
        if destination.room() == 0 {
            return Poll::Ready(Ok(0));
        }
        self.in_flight().seek = None;
        loop {
            let answer = ready!(poll_slot(&mut self.in_flight().read, cx)).transpose()?;
            if answer == Some(0) {
                return Poll::Ready(Ok(0));
            }
            if answer.is_some() || self.queue.is_idle() {
                match self.queue.take_unread(destination) {
                    0 => {}
                    count => return Poll::Ready(Ok(count)),
                }
            }
            if let Some(count) = ready!(self.read_cached(cx, destination)) {
                return Poll::Ready(Ok(count));
            }
            let length = destination.room().min(self.max_buf_size());
            let reply = self.call(move |queue, it| queue.read(it, length));
            (self.in_flight().read, self.in_flight().copied) = (Some(reply), 0);
        }
    }

    fn read_cached(
        &mut self,
        cx: &mut Context<'_>,
        destination: &mut (impl Destination + ?Sized),
    ) -> Poll<Option<usize>> {
        // The budget counts reads, and would allow milliseconds of large ones.
        if self.in_flight().copied >= MOST_AT_ONCE {
            self.in_flight().copied = 0;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let descriptor = self.descriptor();
        let count = descriptor
            .local_file_system()
            .filter(|_| self.queue.is_settled())
            .and_then(|file_system| Cache::get()?.read(&descriptor.file, file_system, destination));
        self.in_flight().copied += count.unwrap_or(0);
        Poll::Ready(count)
    }

    fn write_from(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let limit = self.max_buf_size();
        let length = slices.iter().fold(0, |sum, slice| limit.min(sum + slice.len()));
        if length == 0 {
            return Poll::Ready(Ok(0));
        }
        loop {
            let in_flight = self.in_flight();
            if let Some((bytes, reply)) = &mut in_flight.write {
                let result = ready!(Pin::new(reply).poll(cx));
                // Otherwise that write was cancelled, and its count says nothing of these bytes.
                let is_same =
                    begins_with(slices, &bytes[..*result.as_ref().unwrap_or(&bytes.len())]);
                in_flight.write = None;
                if is_same {
                    return Poll::Ready(result);
                }
            }
            ready!(poll_slot(&mut in_flight.flush, cx)).transpose()?;
            (in_flight.read, in_flight.seek, in_flight.close) = (None, None, None);

            let descriptor = self.descriptor();
            let nature = descriptor.nature.get();
            let ordinary =
                nature.filter(|it| it.is_writable && it.file_system != FileSystem::Special);
            if let Some(nature) = ordinary
                && !self.queue.has_flush()
                && let Some(guard) = ShutdownGuard::current()
            {
                let to = (descriptor, nature.inode);
                if self.queue.write_behind(to, (slices, length), limit, guard) {
                    return Poll::Ready(Ok(length));
                }
                // A flush makes room, or gives the error of the write that has failed.
                self.start_flush();
            } else {
                self.start_write(slices, length);
            }
        }
    }

    /// Starts a write that is reported done only when it is in the file.
    fn start_write(&mut self, slices: &[IoSlice<'_>], length: usize) {
        let mut bytes = Vec::new();
        gather(&mut bytes, slices, length);
        let bytes = Arc::new(bytes);
        let shared = Arc::clone(&bytes);
        let reply = self.call(move |queue, it| {
            it.examine()?;
            queue.settle(it)?;
            blocking::write(&it.file, &shared)
        });
        self.in_flight().write = Some((bytes, reply));
    }

    fn start_flush(&mut self) {
        self.in_flight().flush = Some(self.queue.flush(|| self.call(Queue::write_again)));
    }

    fn finish_writes(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.in_flight().flush.is_none() && !self.queue.is_idle() {
            self.start_flush();
        }
        poll_slot(&mut self.in_flight().flush, cx).map(|result| result.unwrap_or(Ok(())))
    }

    /// NFS and FUSE send their cached writes, and report on them, whenever a descriptor is closed.
    fn close_a_copy(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let nature = self.descriptor().nature.get();
        if !nature.is_some_and(|it| it.is_writable && it.file_system == FileSystem::Slow) {
            return self.finish_writes(cx);
        }
        if self.in_flight().close.is_none() {
            let close = |queue: &Queue, it: &Descriptor| {
                queue.write_again(it)?;
                let copy = it.file.try_clone()?;
                queue.sync(|| sys::close(copy))
            };
            self.in_flight().close = Some(Box::new(self.queue.flush(|| self.call(close))));
        }
        poll_slot(&mut self.in_flight().close, cx).map(|result| result.unwrap_or(Ok(())))
    }

    fn seek_to(&mut self, cx: &mut Context<'_>, target: SeekFrom) -> Poll<io::Result<u64>> {
        let in_flight = self.in_flight();
        if let Some((_, reply)) = in_flight.seek.as_mut().filter(|(asked, _)| *asked == target) {
            let result = ready!(Pin::new(reply).poll(cx));
            in_flight.seek = None;
            return Poll::Ready(result);
        }
        (in_flight.read, in_flight.write, in_flight.seek) = (None, None, None);
        if self.descriptor().local_file_system().is_some() && self.queue.is_settled() {
            return Poll::Ready((&self.descriptor().file).seek(target));
        }
        self.start_seek_on_pool(target);
        self.seek_to(cx, target)
    }

    fn start_seek_on_pool(&mut self, target: SeekFrom) {
        let reply = self.call(move |queue: &Queue, it: &Descriptor| {
            queue.settle(it)?;
            (&it.file).seek(target)
        });
        self.in_flight().seek = Some((target, reply));
    }
}

fn begins_with(slices: &[IoSlice<'_>], mut start: &[u8]) -> bool {
    let all_match = slices.iter().all(|slice| {
        let (part, rest) = start.split_at(slice.len().min(start.len()));
        start = rest;
        slice.starts_with(part)
    });
    all_match && start.is_empty()
}

impl AsyncRead for File {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_to("read", cx, |file, cx| file.read_into(cx, buf))
    }
}

/// Flushing waits until the kernel has every byte. Closing does that too, and reports what a network
/// file system would report on closing. The descriptor stays open until the file is dropped.
impl AsyncWrite for File {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        AsyncWrite::poll_write_vectored(self, cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_to("write", cx, |file, cx| file.write_from(cx, bufs))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_to("write", cx, Self::finish_writes)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_to("write", cx, Self::close_a_copy)
    }
}

impl AsyncSeek for File {
    fn poll_seek(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        target: SeekFrom,
    ) -> Poll<io::Result<u64>> {
        self.poll_to("seek in", cx, |file, cx| file.seek_to(cx, target))
    }
}

#[cfg(feature = "tokio")]
impl tokio::io::AsyncRead for File {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut tokio::io::ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_to("read", cx, |file, cx| file.read_into(cx, buf)).map_ok(drop)
    }
}

#[cfg(feature = "tokio")]
impl tokio::io::AsyncWrite for File {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        AsyncWrite::poll_write(self, cx, buf)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        AsyncWrite::poll_write_vectored(self, cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        AsyncWrite::poll_flush(self, cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_close(cx)
    }
}

#[cfg(feature = "tokio")]
impl tokio::io::AsyncSeek for File {
    /// The seek begins here, so that a read or a write follows it even without `poll_complete`.
    fn start_seek(mut self: Pin<&mut Self>, target: SeekFrom) -> io::Result<()> {
        self.in_flight().seek = None;
        let started = self.seek_to(&mut Context::from_waker(std::task::Waker::noop()), target);
        if let Poll::Ready(result) = started {
            self.in_flight().position = self.descriptor().explain("seek in", result)?;
        }
        Ok(())
    }

    fn poll_complete(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<u64>> {
        self.poll_to("seek in", cx, |file, cx| {
            if let Some((target, _)) = file.in_flight().seek {
                file.in_flight().position = ready!(file.seek_to(cx, target))?;
            }
            Poll::Ready(Ok(file.in_flight().position))
        })
    }
}
