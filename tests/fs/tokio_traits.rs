//! A file through tokio's traits.

use std::io::SeekFrom;
use std::mem::MaybeUninit;
use std::pin::Pin;

use sdev::fs::File;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeek, AsyncSeekExt, AsyncWriteExt, ReadBuf};

use crate::fixtures::*;

#[test]
fn it_copies_and_seeks() {
    on_each_executor(async || {
        let (folder, path) = file_with(pattern(700_000));
        let mut copy = File::create_new(folder.path().join("copy")).await.unwrap();
        tokio::io::copy(&mut File::open(&path).await.unwrap(), &mut copy).await.unwrap();
        assert_eq!(copy.stream_position().await.unwrap(), 700_000);
        copy.write_all(b"end").await.unwrap();
        Pin::new(&mut copy).start_seek(SeekFrom::Start(0)).unwrap();
        let mut bytes = Vec::new();
        copy.read_to_end(&mut bytes).await.unwrap();
        assert!(bytes == [pattern(700_000), b"end".into()].concat());
        assert!(copy.seek(SeekFrom::Current(-800_000)).await.is_err());
        copy.shutdown().await.unwrap();
    });
}

#[sdev::test]
async fn a_read_initializes_only_what_it_fills() {
    let (_folder, path) = file_with("abc");
    for path in [&path, std::path::Path::new("/proc/version")] {
        let (mut file, mut room) = (File::open(path).await.unwrap(), [MaybeUninit::uninit(); 4096]);
        let mut buffer = ReadBuf::uninit(&mut room);
        std::future::poll_fn(|cx| Pin::new(&mut file).poll_read(cx, &mut buffer)).await.unwrap();
        assert_eq!(buffer.initialized(), std::fs::read(path).unwrap());
    }
}
