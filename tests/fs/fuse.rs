//! A slow FUSE server with a few files in memory. See fuse(4).

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::FutureExt;
use rustix::process::{Pid, Signal, getgid, getuid, kill_process};

use crate::fixtures::{Mount, enter_mount_namespace, folder, pattern};
use crate::support;

/// How long the server takes over each request.
pub const DELAY: Duration = Duration::from_millis(15);
/// The length of `data`, which holds a [`pattern`].
pub const LENGTH: usize = 10_000;
/// The first sync of `lossy` fails, and so does every close of `over-quota`.
pub const NAMES: [&str; 4] = ["data", "empty", "lossy", "over-quota"];

const ROOT: u64 = 1;
const FIRST_FILE: u64 = 2;
/// So long that the kernel has every name cached, which is no reason to open it on the loop.
const VALID_SECONDS: u64 = 3600;

const LOOKUP: u32 = 1;
const FORGET: u32 = 2;
const GETATTR: u32 = 3;
const SETATTR: u32 = 4;
pub const OPEN: u32 = 14;
pub const READ: u32 = 15;
pub const WRITE: u32 = 16;
const STATFS: u32 = 17;
const RELEASE: u32 = 18;
const FSYNC: u32 = 20;
pub const FLUSH: u32 = 25;
const INIT: u32 = 26;
const OPENDIR: u32 = 27;
const READDIR: u32 = 28;
const RELEASEDIR: u32 = 29;
const INTERRUPT: u32 = 36;
const BATCH_FORGET: u32 = 42;

pub struct Fuse {
    pub root: PathBuf,
    log: PathBuf,
    server: Pid,
}

impl Fuse {
    /// Polls a future once while the server is stopped, so that it cannot be done yet.
    pub fn start(&self, future: impl Future) {
        kill_process(self.server, Signal::STOP).unwrap();
        assert!(future.now_or_never().is_none());
        kill_process(self.server, Signal::CONT).unwrap();
    }

    /// The requests that the thread had to wait for, and all requests.
    pub fn requests(&self) -> (Vec<u32>, Vec<u32>) {
        let this_thread = rustix::thread::gettid().as_raw_pid() as u32;
        let log = std::fs::read(&self.log).unwrap();
        let all = log.chunks_exact(8).map(|entry| (u32_at(entry, 0), u32_at(entry, 4)));
        let own = all.clone().filter(|&(_, thread)| thread == this_thread);
        (own.map(|it| it.0).collect(), all.map(|it| it.0).collect())
    }
}

/// Runs `test` in a process of its own that has the file system mounted.
pub fn with_fuse(test: impl FnOnce(&Fuse)) {
    support::single_threaded(|| {
        let folder = folder();
        let root = folder.path().join("mount");
        std::fs::create_dir(&root).unwrap();
        match enter_mount_namespace() {
            Ok(()) => with_fuse_at(&root, test),
            Err(error) => support::skip(&format!("cannot have mounts of its own: {error}")),
        }
    });
}

pub fn with_fuse_at(root: &Path, test: impl FnOnce(&Fuse)) {
    let mount = || {
        let device = File::options().read(true).write(true).open("/dev/fuse")?;
        let (fd, user, group) = (device.as_raw_fd(), getuid().as_raw(), getgid().as_raw());
        let options = format!("fd={fd},rootmode=40000,user_id={user},group_id={group}");
        io::Result::Ok((Mount::new(c"fuse", root, &options)?, device))
    };
    let (_mount, device) = match mount() {
        Ok(mounted) => mounted,
        Err(error) => return support::skip(&format!("cannot mount FUSE: {error}")),
    };
    let log = File::create(root.with_extension("log")).unwrap();
    // In the test's own process, the server would be gone when that closes its files at exit.
    let server = support::fork(move || serve(device, log));
    let fuse = Fuse { root: root.into(), log: root.with_extension("log"), server: server.pid() };
    let _stop = support::on_drop(|| {
        kill_process(server.pid(), Signal::KILL).unwrap();
        drop(server.wait());
    });
    test(&fuse);
}

fn serve(mut device: File, mut log: File) {
    let mut files = Files { contents: [pattern(LENGTH), vec![], vec![], vec![]], syncs: 0 };
    let mut buffer = vec![0; 1 << 20];
    while let Ok(length) = device.read(&mut buffer) {
        let (header, body) = buffer[..length].split_at(40);
        let (operation, unique, node) = (u32_at(header, 4), u64_at(header, 8), u64_at(header, 16));
        if [FORGET, BATCH_FORGET, INTERRUPT].contains(&operation) {
            continue;
        }
        // Nobody waits for the others.
        if ![INIT, RELEASE, RELEASEDIR].contains(&operation) {
            log.write_all(&words(&[operation, u32_at(header, 32)])).unwrap();
            std::thread::sleep(DELAY);
        }
        let (error, body) = match files.answer(operation, node, body) {
            Ok(body) => (0, body),
            Err(errno) => (-errno, Vec::new()),
        };
        let header = [words(&[16 + body.len() as u32, error as u32]), longs(&[unique])].concat();
        // The caller may have been killed.
        let _ = device.write(&[header, body].concat());
    }
}

struct Files {
    contents: [Vec<u8>; 4],
    syncs: usize,
}

impl Files {
    fn answer(&mut self, operation: u32, node: u64, body: &[u8]) -> Result<Vec<u8>, i32> {
        let index = node.wrapping_sub(FIRST_FILE) as usize;
        let range = || (u64_at(body, 8) as usize, u32_at(body, 16) as usize);
        Ok(match operation {
            INIT => {
                const BIG_WRITES: u32 = 1 << 5;
                [words(&[7, 31, 1 << 17, BIG_WRITES, 0, 1 << 17]), vec![0; 40]].concat()
            }
            LOOKUP => {
                let found =
                    NAMES.iter().position(|name| name.as_bytes() == &body[..body.len() - 1]);
                let node = FIRST_FILE + found.ok_or(libc::ENOENT)? as u64;
                [longs(&[node, 0, VALID_SECONDS, VALID_SECONDS, 0]), self.attributes(node)].concat()
            }
            GETATTR | SETATTR => {
                const SIZE: u32 = 1 << 3;
                if operation == SETATTR && u32_at(body, 0) & SIZE != 0 {
                    self.contents[index].resize(u64_at(body, 16) as usize, 0);
                }
                [longs(&[VALID_SECONDS, 0]), self.attributes(node)].concat()
            }
            OPEN | OPENDIR => vec![0; 16],
            READ => self.contents[index].iter().skip(range().0).take(range().1).copied().collect(),
            WRITE => {
                let ((start, length), content) = (range(), &mut self.contents[index]);
                content.resize(content.len().max(start + length), 0);
                content[start..start + length].copy_from_slice(&body[40..]);
                words(&[length as u32, 0])
            }
            READDIR => (0..NAMES.len()).skip(range().0).flat_map(entry).collect(),
            STATFS => vec![0; 80],
            FSYNC if NAMES[index] == "lossy" && self.syncs == 0 => {
                self.syncs += 1;
                return Err(libc::EIO);
            }
            FLUSH if NAMES[index] == "over-quota" => return Err(libc::EDQUOT),
            FSYNC | FLUSH | RELEASE | RELEASEDIR => Vec::new(),
            _ => return Err(libc::ENOSYS),
        })
    }

    fn attributes(&self, node: u64) -> Vec<u8> {
        let (size, mode) = match node {
            ROOT => (0, libc::S_IFDIR | 0o755),
            _ => (self.contents[(node - FIRST_FILE) as usize].len(), libc::S_IFREG | 0o644),
        };
        let (user, group) = (getuid().as_raw(), getgid().as_raw());
        [longs(&[node, size as u64, 0, 0, 0, 0]), words(&[0, 0, 0, mode, 1, user, group, 0, 0, 0])]
            .concat()
    }
}

/// Its type is left unknown, as some file systems do.
fn entry(index: usize) -> Vec<u8> {
    let (name, index) = (NAMES[index], index as u64);
    let header = [longs(&[FIRST_FILE + index, index + 1]), words(&[name.len() as u32, 0])];
    let mut entry = [&header.concat(), name.as_bytes()].concat();
    entry.resize(entry.len().next_multiple_of(8), 0);
    entry
}

fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

fn longs(values: &[u64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_ne_bytes(bytes[offset..offset + 4].try_into().unwrap())
}

fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_ne_bytes(bytes[offset..offset + 8].try_into().unwrap())
}
