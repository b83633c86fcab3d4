//! tokio's I/O traits, with no tokio runtime.

use std::future::poll_fn;
use std::io::Read;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;

use sdev::io::{Async, Fifo};
use sdev::net::UnixStream;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use crate::support::isolated;
use crate::tcp_pair;

/// Reads once into memory that is not initialised. Gives the bytes, and how many are initialised.
async fn read_uninit(mut reader: impl AsyncRead + Unpin) -> (Vec<u8>, usize) {
    let mut room = [MaybeUninit::uninit(); 64];
    let mut buf = ReadBuf::uninit(&mut room);
    buf.put_slice(b">");
    poll_fn(|cx| Pin::new(&mut reader).poll_read(cx, &mut buf)).await.unwrap();
    (buf.filled().to_vec(), buf.initialized().len())
}

async fn expect_no_zeroing(reader: impl AsyncRead + Unpin, mut writer: impl AsyncWrite + Unpin) {
    assert!(writer.is_write_vectored());
    let (read, written) = futures::join!(read_uninit(reader), writer.write_all(b"abc"));
    assert_eq!((read, written.unwrap()), ((b">abc".to_vec(), 4), ()));
}

#[sdev::test]
async fn every_stream_is_read_with_no_zeroing() {
    let (one, other) = tcp_pair().await;
    expect_no_zeroing(&one, &other).await;
    expect_no_zeroing(one, other).await;
    let (one, other) = tcp_pair().await;
    let ((reader, _kept), (_, writer)) = (one.into_split(), other.into_split());
    expect_no_zeroing(reader, writer).await;

    let (mut one, mut other) = UnixStream::pair().unwrap();
    expect_no_zeroing(&one, &other).await;
    expect_no_zeroing(&mut one, &mut other).await;
    expect_no_zeroing(one.into_split().0, other.into_split().1).await;

    let (reader, writer) = std::io::pipe().unwrap();
    let (reader, writer) = (Async::new(reader).unwrap(), Async::new(writer).unwrap());
    expect_no_zeroing(&reader, &writer).await;
    expect_no_zeroing(reader, writer).await;

    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("fifo");
    rustix::fs::mkfifoat(rustix::fs::CWD, &path, 0o600.into()).unwrap();
    expect_no_zeroing(Fifo::open_reader(&path).unwrap(), Fifo::open_writer(&path).await.unwrap())
        .await;
}

#[sdev::test]
async fn a_shutdown_is_the_end_of_the_stream() {
    let (mut one, mut other) = tcp_pair().await;
    one.write_all(b"last").await.unwrap();
    AsyncWriteExt::shutdown(&mut one).await.unwrap();
    assert_eq!(other.read(&mut []).await.unwrap(), 0);
    assert_eq!(other.read_to_end(&mut Vec::new()).await.unwrap(), 4);
}

#[sdev::test]
async fn a_reader_of_the_program_s_own_is_not_bypassed() {
    struct Shouting(std::io::PipeReader);
    impl AsFd for Shouting {
        fn as_fd(&self) -> BorrowedFd<'_> {
            self.0.as_fd()
        }
    }
    impl Read for Shouting {
        fn read(&mut self, buf: &mut [u8]) -> std::io::Result<usize> {
            self.0.read(buf).inspect(|_| buf.make_ascii_uppercase())
        }
    }
    let (reader, writer) = std::io::pipe().unwrap();
    Async::new(writer).unwrap().write_all(b"abc").await.unwrap();
    assert_eq!(read_uninit(Async::new(Shouting(reader)).unwrap()).await.0, b">ABC");
}

#[test]
fn standard_input_of_each_kind_is_read_with_no_zeroing() {
    isolated(|| {
        sdev::block_on(async {
            let (pipe, writer) = std::io::pipe().unwrap();
            rustix::stdio::dup2_stdin(pipe).unwrap();
            expect_no_zeroing(sdev::io::stdin(), Async::new(writer).unwrap()).await;
            let (socket, peer) = UnixStream::pair().unwrap();
            rustix::stdio::dup2_stdin(socket).unwrap();
            expect_no_zeroing(sdev::io::stdin(), peer).await;
            rustix::stdio::dup2_stdin(std::fs::File::open("/dev/zero").unwrap()).unwrap();
            assert_eq!(read_uninit(sdev::io::stdin()).await.0[1..], [0; 63]);
            sdev::io::stdout().write_all(b"\n").await.unwrap();
        });
    });
}
