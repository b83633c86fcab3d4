//! Relaying between two streams.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_io::{AsyncRead, AsyncWrite};

use crate::task::budget;

const BUFFER_SIZE: usize = 16 * 1024;

/// Copies what `a` gives to `b`, and what `b` gives to `a`, until both have ended. Gives how many
/// bytes went from `a` to `b`, and how many back.
///
/// When one side ends, the other is closed for writing, and the opposite direction goes on. A writer
/// that buffers is flushed whenever its reader has to wait.
///
/// ```
/// use futures::{AsyncReadExt, AsyncWriteExt};
/// use sdev::net::UnixStream;
///
/// # sdev::block_on(async {
/// let ((mut client, mut near), (mut far, mut server)) = (UnixStream::pair()?, UnixStream::pair()?);
/// let relay = sdev::spawn(async move { sdev::io::copy_bidirectional(&mut near, &mut far).await });
/// client.write_all(b"question").await?;
/// client.close().await?;
/// server.read_to_end(&mut Vec::new()).await?;
/// server.write_all(b"answer").await?;
/// server.close().await?;
/// assert_eq!(relay.await??, (8, 6));
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Errors
///
/// The first that either stream gives. It ends both directions.
///
/// # Cancel safety
///
/// Dropping the future loses what it has read and not yet written, up to 16 KiB each way.
pub async fn copy_bidirectional<A, B>(a: &mut A, b: &mut B) -> io::Result<(u64, u64)>
where
    A: AsyncRead + AsyncWrite + Unpin + ?Sized,
    B: AsyncRead + AsyncWrite + Unpin + ?Sized,
{
    let (mut forth, mut back) = (Transfer::new(), Transfer::new());
    let mut is_back_first = false;
    poll_fn(|cx| {
        // Otherwise a direction that never waits would leave the other little of the task's budget.
        is_back_first = !is_back_first;
        for is_back in [is_back_first, !is_back_first] {
            let progress = match is_back {
                true => back.poll(cx, Pin::new(&mut *b), Pin::new(&mut *a)),
                false => forth.poll(cx, Pin::new(&mut *a), Pin::new(&mut *b)),
            };
            if let Poll::Ready(Err(error)) = progress {
                return Poll::Ready(Err(error));
            }
        }
        match (forth.stage, back.stage) {
            (Stage::Done, Stage::Done) => Poll::Ready(Ok((forth.copied, back.copied))),
            _ => Poll::Pending,
        }
    })
    .await
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Copying,
    Closing,
    Done,
}

/// One direction.
struct Transfer {
    buffer: Box<[u8]>,
    unwritten: Range<usize>,
    needs_flush: bool,
    copied: u64,
    stage: Stage,
}

impl Transfer {
    fn new() -> Self {
        let buffer = vec![0; BUFFER_SIZE].into();
        Self { buffer, unwritten: 0..0, needs_flush: false, copied: 0, stage: Stage::Copying }
    }

    fn poll<R: AsyncRead + ?Sized, W: AsyncWrite + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        mut reader: Pin<&mut R>,
        mut writer: Pin<&mut W>,
    ) -> Poll<io::Result<()>> {
        while self.stage != Stage::Done {
            // Streams that are not sdev's spend no budget, and may always be ready.
            match ready!(budget::spend(cx, |cx| self.step(cx, reader.as_mut(), writer.as_mut()))) {
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    return Poll::Ready(Err(error));
                }
                _ => {}
            }
        }
        Poll::Ready(Ok(()))
    }

    fn step<R: AsyncRead + ?Sized, W: AsyncWrite + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        reader: Pin<&mut R>,
        writer: Pin<&mut W>,
    ) -> Poll<io::Result<()>> {
        if self.stage == Stage::Closing {
            ready!(writer.poll_close(cx))?;
            self.stage = Stage::Done;
        } else if !self.unwritten.is_empty() {
            let count = ready!(writer.poll_write(cx, &self.buffer[self.unwritten.clone()]))?;
            if count == 0 {
                return Poll::Ready(Err(ErrorKind::WriteZero.into()));
            }
            self.unwritten.start += count;
            self.copied += count as u64;
            self.needs_flush = true;
        } else {
            match reader.poll_read(cx, &mut self.buffer)? {
                Poll::Ready(0) => self.stage = Stage::Closing,
                Poll::Ready(count) => self.unwritten = 0..count,
                Poll::Pending => {
                    // The reader's peer may be waiting for an answer to what the writer holds back.
                    if self.needs_flush {
                        ready!(writer.poll_flush(cx))?;
                        self.needs_flush = false;
                    }
                    return Poll::Pending;
                }
            }
        }
        Poll::Ready(Ok(()))
    }
}
