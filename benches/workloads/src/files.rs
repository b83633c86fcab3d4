//! The workloads on files. They use a folder beside the program, so on the disk of the build.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, process};

use rustix::fs::{Advice, fadvise};

use crate::{Job, Meter, Workload, report};

const PAGE: usize = 4096;
const FILES_PER_FOLDER: usize = 100;

/// What the workloads need of a file API. Every failure is a panic.
pub trait Files {
    type File;

    fn read(path: &Path) -> impl Future<Output = Vec<u8>>;

    fn open_to_append(path: &Path) -> impl Future<Output = Self::File>;

    fn write_all(file: &mut Self::File, bytes: &[u8]) -> impl Future<Output = ()>;

    fn flush(file: &mut Self::File) -> impl Future<Output = ()>;

    fn copy(from: &Path, to: &Path) -> impl Future<Output = u64>;

    /// Gets the metadata of each entry. Adds the folders to `folders`, and gives the size of the rest.
    fn list(folder: &Path, folders: &mut Vec<PathBuf>) -> impl Future<Output = u64>;
}

/// Implements [`Files`] with a module that has the shapes of `tokio::fs`. The extension trait for
/// writing must be in scope.
#[macro_export]
macro_rules! files_by_module {
    ($type:ty, $fs:ident) => {
        impl $crate::files::Files for $type {
            type File = $fs::File;

            async fn read(path: &std::path::Path) -> Vec<u8> {
                $fs::read(path).await.expect("read")
            }

            async fn open_to_append(path: &std::path::Path) -> Self::File {
                $fs::File::options().append(true).create(true).open(path).await.expect("open")
            }

            async fn write_all(file: &mut Self::File, bytes: &[u8]) {
                file.write_all(bytes).await.expect("write");
            }

            async fn flush(file: &mut Self::File) {
                file.flush().await.expect("flush");
            }

            async fn copy(from: &std::path::Path, to: &std::path::Path) -> u64 {
                $fs::copy(from, to).await.expect("copy")
            }

            async fn list(folder: &std::path::Path, folders: &mut Vec<std::path::PathBuf>) -> u64 {
                let (mut entries, mut size) = ($fs::read_dir(folder).await.expect("list"), 0);
                while let Some(entry) = entries.next_entry().await.expect("list") {
                    match entry.metadata().await.expect("get metadata") {
                        metadata if metadata.is_dir() => folders.push(entry.path()),
                        metadata => size += metadata.len(),
                    }
                }
                size
            }
        }
    };
}

/// Does the job and ends the process.
pub async fn run<F: Files>(job: Job) {
    let folder = Folder::new();
    match job.workload {
        Workload::FileRead => read::<F>(job, &folder.0).await,
        Workload::FileReadUncached => read_uncached::<F>(job, &folder.0).await,
        Workload::FileAppend => append::<F>(job, &folder.0, 1_000).await,
        Workload::FileAppendFlush => append::<F>(job, &folder.0, 1).await,
        Workload::FileCopy => copy::<F>(job, &folder.0).await,
        Workload::FileWalk => walk::<F>(job, &folder.0).await,
        _ => unreachable!("not a workload on files"),
    }
    drop(folder);
    report::finish()
}

struct Folder(PathBuf);

impl Folder {
    fn new() -> Self {
        let program = env::current_exe().expect("find this program");
        let path = program.with_file_name(format!("files-{}", process::id()));
        fs::create_dir(&path).expect("create a folder");
        Self(path)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).expect("remove the folder");
    }
}

async fn read<F: Files>(job: Job, folder: &Path) {
    let path = folder.join("file");
    fs::write(&path, vec![1; job.size]).expect("write");
    let mut meter = Meter::start(job.limit, 100);
    while meter.count(1) {
        assert_eq!(F::read(&path).await.len(), job.size);
    }
    meter.report();
}

/// The names stay cached. The time for emptying the cache is left out.
async fn read_uncached<F: Files>(job: Job, folder: &Path) {
    let paths: Vec<_> = (0..job.size).map(|number| folder.join(number.to_string())).collect();
    paths.iter().for_each(|path| fs::write(path, [1; PAGE]).expect("write"));
    let files: Vec<_> = paths.iter().map(|path| File::open(path).expect("open")).collect();
    files.iter().for_each(|file| file.sync_data().expect("sync"));
    let (mut meter, mut spent, mut reads) = (Meter::start(job.limit, job.size), Duration::ZERO, 0);
    loop {
        files.iter().for_each(|file| fadvise(file, 0, None, Advice::DontNeed).expect("evict"));
        let start = Instant::now();
        for path in &paths {
            assert_eq!(F::read(path).await.len(), PAGE);
        }
        (spent, reads) = (spent + start.elapsed(), reads + job.size);
        if !meter.count(job.size) {
            return report::figure("time", spent.as_nanos() as f64 / reads as f64);
        }
    }
}

async fn append<F: Files>(job: Job, folder: &Path, writes_per_flush: usize) {
    let (path, line) = (folder.join("log"), vec![b'x'; job.size]);
    let (mut file, mut written) = (F::open_to_append(&path).await, 0);
    let mut meter = Meter::start(job.limit, writes_per_flush.max(100));
    loop {
        for _ in 0..writes_per_flush {
            F::write_all(&mut file, &line).await;
        }
        F::flush(&mut file).await;
        written += writes_per_flush * job.size;
        if !meter.count(writes_per_flush) {
            meter.report();
            return assert_eq!(path.metadata().expect("get metadata").len(), written as u64);
        }
    }
}

/// The size is in MiB. The source is cached and clean, and the copy is not synced.
async fn copy<F: Files>(job: Job, folder: &Path) {
    let (from, to, block) = (folder.join("from"), folder.join("to"), vec![1; 1 << 20]);
    let mut source = File::create(&from).expect("create");
    (0..job.size).for_each(|_| source.write_all(&block).expect("write"));
    source.sync_all().expect("sync");
    // The first copy pays for the memory that a virtual machine has not touched yet.
    F::copy(&from, &to).await;
    fs::remove_file(&to).expect("remove");
    let start = Instant::now();
    assert_eq!(F::copy(&from, &to).await, (job.size as u64) << 20);
    report::figure("time", start.elapsed().as_nanos() as f64);
}

async fn walk<F: Files>(job: Job, root: &Path) {
    for number in 0..job.size {
        let folder = root.join((number / FILES_PER_FOLDER).to_string());
        if number % FILES_PER_FOLDER == 0 {
            fs::create_dir(&folder).expect("create a folder");
        }
        // Without a block, so that nothing is written out during the measurement.
        File::create(folder.join(number.to_string())).and_then(|it| it.set_len(1)).expect("create");
    }
    let mut meter = Meter::start(job.limit, job.size);
    loop {
        let (mut folders, mut size) = (vec![root.to_owned()], 0);
        while let Some(folder) = folders.pop() {
            size += F::list(&folder, &mut folders).await;
        }
        assert_eq!(size, job.size as u64);
        if !meter.count(job.size) {
            return meter.report();
        }
    }
}
