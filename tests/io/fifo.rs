//! Named pipes.

use std::io::ErrorKind;
use std::path::PathBuf;

use futures::{AsyncReadExt, AsyncWriteExt, join, poll};
use sdev::io::Fifo;
use sdev::time::timeout;
use tempfile::TempDir;

use crate::MOMENT;

fn fifo() -> (PathBuf, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("fifo");
    rustix::fs::mkfifoat(rustix::fs::CWD, &path, 0o600.into()).unwrap();
    (path, directory)
}

#[sdev::test]
async fn a_read_waits_for_the_first_writer_and_ends_with_each() {
    let (path, _directory) = fifo();
    let mut reader = Fifo::open_reader(&path).unwrap();
    assert!(timeout(MOMENT, reader.read(&mut [0])).await.is_err());
    assert_eq!(reader.read(&mut []).await.unwrap(), 0);
    for message in [&b""[..], b"first", &[7; 200_000]] {
        let mut writer = Fifo::open_writer(&path).await.unwrap();
        let write = async move { writer.write_all(message).await.unwrap() };
        let mut received = Vec::new();
        join!(reader.read_to_end(&mut received), write).0.unwrap();
        assert!(received == message);
    }
}

#[sdev::test]
async fn a_writer_that_comes_and_goes_without_a_byte_ends_the_wait() {
    let (path, _directory) = fifo();
    let (mut reader, mut buf) = (Fifo::open_reader(&path).unwrap(), [0]);
    let mut read = reader.read(&mut buf);
    assert!(poll!(&mut read).is_pending());
    drop(Fifo::open_writer(&path).await.unwrap());
    assert_eq!(read.await.unwrap(), 0);
}

#[sdev::test]
async fn opening_for_writing_waits_for_a_reader() {
    let (path, _directory) = fifo();
    let mut open = Box::pin(Fifo::open_writer(&path));
    assert!(timeout(MOMENT, &mut open).await.is_err());
    let mut reader = Fifo::open_reader(&path).unwrap();
    open.await.unwrap().write_all(b"x").await.unwrap();
    assert_eq!(reader.read(&mut [0; 8]).await.unwrap(), 1);
}

#[sdev::test]
async fn other_files_are_refused_by_name() {
    let (path, directory) = fifo();
    let (missing, socket) = (path.with_extension("missing"), path.with_extension("socket"));
    let _listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    let invalid = ErrorKind::InvalidInput;
    for (path, kind) in
        [(&*missing, ErrorKind::NotFound), (&socket, invalid), (directory.path(), invalid)]
    {
        for error in
            [Fifo::open_reader(path), Fifo::open_writer(path).await].map(Result::unwrap_err)
        {
            assert_eq!(error.kind(), kind);
            assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
        }
    }
}
