//! The floors: the TCP workload's reads and writes, with nothing to ask what is ready, and the
//! workloads on files with the blocking calls of std.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use workloads::files::{self, Files};
use workloads::sockets::{self, BUFFER, MESSAGE};
use workloads::{Job, Workload, report};

fn main() {
    let job = Job::from_args();
    if job.workload.is_on_files() {
        return futures::executor::block_on(files::run::<Std>(job));
    }
    if job.workload != Workload::Tcp {
        report::cannot_run("it does only the TCP workload and those on files");
    }
    let mut connections = sockets::connections(job.size);
    let mut buffer = [0; BUFFER];
    let mut meter = sockets::meter(job);
    for (client, _) in &mut connections {
        client.write_all(&buffer[..MESSAGE]).expect("write");
    }
    // In the order of a fair runtime: all the servers, then all the clients.
    loop {
        for (_, server) in &mut connections {
            sockets::answer(server, &mut buffer);
        }
        for (client, _) in &mut connections {
            sockets::answer(client, &mut buffer);
        }
        if !meter.count(job.size) {
            meter.finish()
        }
    }
}

struct Std;

impl Files for Std {
    type File = File;

    async fn read(path: &Path) -> Vec<u8> {
        fs::read(path).expect("read")
    }

    async fn open_to_append(path: &Path) -> File {
        File::options().append(true).create(true).open(path).expect("open")
    }

    async fn write_all(file: &mut File, bytes: &[u8]) {
        file.write_all(bytes).expect("write");
    }

    async fn flush(_: &mut File) {}

    async fn copy(from: &Path, to: &Path) -> u64 {
        fs::copy(from, to).expect("copy")
    }

    async fn list(folder: &Path, folders: &mut Vec<PathBuf>) -> u64 {
        let entries = fs::read_dir(folder).expect("list").map(|entry| entry.expect("list"));
        let size = |entry: fs::DirEntry| {
            let metadata = entry.metadata().expect("get metadata");
            folders.extend(metadata.is_dir().then(|| entry.path()));
            if metadata.is_dir() { 0 } else { metadata.len() }
        };
        entries.map(size).sum()
    }
}
