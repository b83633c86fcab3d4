//! `into_split`.

use futures::{AsyncReadExt, AsyncWriteExt};
use sdev::net::{UnixStream, unix};
use sdev::time::timeout;

use crate::{MOMENT, tcp_pair};

macro_rules! ends_writing_only {
    ($pair:expr) => {
        for closes in [false, true] {
            let (stream, mut peer) = $pair;
            let (mut reader, mut writer) = stream.into_split();
            writer.write_all(b"last").await.unwrap();
            let _kept = match closes {
                true => writer.close().await.map(|()| Some(writer)).unwrap(),
                false => std::thread::spawn(|| drop(writer)).join().map(|()| None).unwrap(),
            };
            assert_eq!(peer.read_to_end(&mut Vec::new()).await.unwrap(), 4);
            peer.write_all(b"answer").await.unwrap();
            drop(peer);
            assert_eq!(reader.read_to_end(&mut Vec::new()).await.unwrap(), 6);
        }
    };
}

#[sdev::test]
async fn closing_or_dropping_the_write_half_ends_only_writing() {
    ends_writing_only!(tcp_pair().await);
    ends_writing_only!(UnixStream::pair().unwrap());
}

#[sdev::test]
async fn only_halves_of_one_stream_are_reunited_and_that_shuts_nothing_down() {
    let (one, other) = UnixStream::pair().unwrap();
    let ((reader, writer), (other_reader, other_writer)) = (one.into_split(), other.into_split());
    let unix::ReuniteError(reader, other_writer) = reader.reunite(other_writer).unwrap_err();
    let (mut one, mut other_reader) = (writer.reunite(reader).unwrap(), other_reader);
    other_writer.forget();
    assert!(timeout(MOMENT, one.read(&mut [0])).await.is_err());
    one.write_all(b"x").await.unwrap();
    assert_eq!(other_reader.read(&mut [0; 8]).await.unwrap(), 1);
}
