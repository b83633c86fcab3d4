//! The position counts what the caller was given.

use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use futures::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, FutureExt};
use sdev::fs::File;

use crate::fixtures::*;

/// Reads three bytes, and cancels a longer read that has gone to the pool.
async fn after_a_cancelled_read(path: &Path) -> File {
    loop {
        let mut file = File::options().read(true).write(true).open(path).await.unwrap();
        file.read_exact(&mut [0; 3]).await.unwrap();
        // While the queue has a step, reads go to the pool.
        drop(file.sync_all().now_or_never());
        if file.read(&mut [0; 5]).now_or_never().is_none() {
            return file;
        }
    }
}

#[test]
fn a_cancelled_read_moves_nothing() {
    on_each_executor(async || {
        let (_folder, path) = file_with("0123456789");

        let mut file = after_a_cancelled_read(&path).await;
        let (mut two, mut rest) = ([0; 2], String::new());
        file.read_exact(&mut two).await.unwrap();
        file.read_to_string(&mut rest).await.unwrap();
        assert_eq!((&two, &*rest), (b"34", "56789"));

        let mut file = after_a_cancelled_read(&path).await;
        assert_eq!(file.stream_position().await.unwrap(), 3);

        let mut clone = after_a_cancelled_read(&path).await.try_clone().await.unwrap();
        assert_eq!(clone.seek(SeekFrom::Current(1)).await.unwrap(), 4);

        let mut std = after_a_cancelled_read(&path).await.into_std().await;
        assert_eq!(std.stream_position().unwrap(), 3);

        let mut file = after_a_cancelled_read(&path).await;
        file.write_all(b"x").await.unwrap();
        assert_eq!(file.stream_position().await.unwrap(), 4);
        assert_eq!(std::fs::read(&path).unwrap(), b"012x456789");

        let mut file = after_a_cancelled_read(&path).await;
        file.set_len(4).await.unwrap();
        assert_eq!(file.read(&mut [0; 9]).await.unwrap(), 1);
    });
}

#[test]
fn random_calls_give_what_they_give_on_std() {
    on_each_executor(async || {
        for seed in 0..10 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (folder, path) = file_with(pattern(5000));
            let model_path = folder.path().join("model");
            std::fs::copy(&path, &model_path).unwrap();
            let mut options = std::fs::File::options();
            options.read(true).write(true).append(seed % 5 == 4);
            let mut model = options.open(&model_path).unwrap();
            let file = sdev::fs::OpenOptions::from(options).open(&path).await.unwrap();
            let mut files = [file.try_clone().await.unwrap(), file];
            files[0].set_max_buf_size(100);
            for _ in 0..200 {
                let (file, length) = (&mut files[random.usize(..2)], random.usize(..300));
                let (mut ours, mut theirs) = (vec![0; length], vec![0; length]);
                match random.u8(..8) {
                    0 | 1 => {
                        let read = match random.bool() {
                            true => Some(file.read(&mut ours).await),
                            false => file.read(&mut ours).now_or_never(),
                        };
                        let count = read.map_or(0, Result::unwrap);
                        model.read_exact(&mut theirs[..count]).unwrap();
                        assert_eq!(ours, theirs, "seed {seed}");
                    }
                    2 | 3 => {
                        random.fill(&mut ours);
                        file.write_all(&ours).await.unwrap();
                        std::io::Write::write_all(&mut model, &ours).unwrap();
                    }
                    4 => {
                        let targets = [
                            SeekFrom::Start(length as u64),
                            SeekFrom::Current(0),
                            SeekFrom::End(0),
                        ];
                        let target = targets[random.usize(..3)];
                        assert_eq!(file.seek(target).await.unwrap(), model.seek(target).unwrap());
                    }
                    5 => {
                        file.set_len(length as u64 * 20).await.unwrap();
                        model.set_len(length as u64 * 20).unwrap();
                    }
                    6 => drop(file.flush().now_or_never()),
                    _ => assert_eq!(
                        file.metadata().await.unwrap().len(),
                        model.metadata().unwrap().len()
                    ),
                }
            }
            for file in &mut files {
                file.flush().await.unwrap();
            }
            assert!(
                std::fs::read(&path).unwrap() == std::fs::read(&model_path).unwrap(),
                "seed {seed}"
            );
        }
    });
}

#[test]
fn a_file_that_grows_can_be_read_past_its_earlier_end() {
    on_each_executor(async || {
        let (_folder, path) = file_with("a");
        let (mut file, mut text) = (File::open(&path).await.unwrap(), String::new());
        file.read_to_string(&mut text).await.unwrap();
        std::fs::write(&path, "abc").unwrap();
        file.read_to_string(&mut text).await.unwrap();
        assert_eq!(text, "abc");
    });
}

#[test]
fn a_file_goes_back_to_std_as_std_would_have_opened_it() {
    on_each_executor(async || {
        let (_folder, path) = file_with("");
        let mut file = File::create(&path).await.unwrap();
        file.write_all(b"abc").await.unwrap();
        file.flush().await.unwrap();
        for file in
            [file.try_into_std().unwrap(), File::open(&path).await.unwrap().into_std().await]
        {
            let flags = rustix::fs::fcntl_getfl(&file).unwrap();
            assert!(!flags.contains(rustix::fs::OFlags::NONBLOCK));
            assert_eq!(rustix::io::fcntl_getfd(&file).unwrap(), rustix::io::FdFlags::CLOEXEC);
        }
    });
}
