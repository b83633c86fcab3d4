//! What kind of file system a file is on, which decides what may be done without the pool.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, Statx, StatxFlags};

use super::sys;
use crate::sorted_map::SortedMap;
use crate::sync::lock;
use crate::sys::fork::PerProcess;

/// Since Linux 6.8.
const UNIQUE_ID: StatxFlags = StatxFlags::from_bits_retain(0x4000);
/// Older kernels give a mount's id to a later mount, so what is known of one is soon checked again.
const REUSABLE_ID_LIFETIME: Duration = Duration::from_secs(1);
/// Unmounted ones are never taken out, so the table starts afresh at this size.
const MOST_MOUNTS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum FileSystem {
    /// Local, and it can say that a read would have to wait.
    Disk,
    /// Its files are in memory, as the process's own data is.
    Memory,
    /// It stores ordinary files, but any call may wait.
    Slow,
    /// Any other, such as /proc and /sys, where each write may be a command.
    Special,
}

impl FileSystem {
    fn from_magic(magic: u64) -> Self {
        match magic as u32 {
            // ext2 to ext4, XFS, Btrfs, F2FS and bcachefs.
            0xef53 | 0x5846_5342 | 0x9123_683e | 0xf2f5_2010 | 0xca45_1a4e => Self::Disk,
            // tmpfs and ramfs.
            0x0102_1994 | 0x8584_58f6 => Self::Memory,
            // overlayfs, whose layers may be anywhere, ZFS, FAT, exFAT, UBIFS and JFFS2.
            0x794c_7630 | 0x2fc1_2fc1 | 0x4d44 | 0x2011_bab0 | 0x2405_1905 | 0x72b6 => Self::Slow,
            // FUSE, NFS, two kinds of SMB, Ceph and 9P.
            0x6573_5546 | 0x6969 | 0xff53_4d42 | 0xfe53_4d42 | 0x00c3_6400 | 0x0102_1997 => {
                Self::Slow
            }
            _ => Self::Special,
        }
    }

    pub(super) fn is_local(self) -> bool {
        matches!(self, Self::Disk | Self::Memory)
    }

    /// Asks the file system itself, which may block.
    pub(super) fn ask(fd: BorrowedFd<'_>) -> io::Result<Self> {
        Ok(Self::from_magic(rustix::fs::fstatfs(fd)?.f_type as u64))
    }

    /// Never blocks. Gives `None` if it takes [`learn`](Self::learn) to find out.
    pub(super) fn known(status: &Statx) -> Option<Self> {
        let id = MountId::of(status)?;
        let entry = lock(MOUNTS.get().ok()?).get(&id).copied();
        match (entry, id) {
            (Some((kind, _)), MountId::Unique(_)) => Some(kind),
            (Some((kind, learnt)), _) if learnt.elapsed() < REUSABLE_ID_LIFETIME => Some(kind),
            (None, MountId::Unique(number)) => {
                Some(Self::from_magic(sys::magic_of_mount(number)?).remember(id))
            }
            _ => None,
        }
    }

    /// As [`ask`](Self::ask), but only once for each mount.
    pub(super) fn learn(fd: BorrowedFd<'_>) -> io::Result<Self> {
        let Some(status) = status(fd) else { return Self::ask(fd) };
        match (Self::known(&status), MountId::of(&status)) {
            (Some(kind), _) => Ok(kind),
            (None, Some(id)) => Ok(Self::ask(fd)?.remember(id)),
            (None, None) => Self::ask(fd),
        }
    }

    fn remember(self, id: MountId) -> Self {
        if let Ok(mounts) = MOUNTS.get() {
            let mut mounts = lock(mounts);
            if mounts.len() == MOST_MOUNTS {
                *mounts = SortedMap::new();
            }
            mounts.insert(id, (self, Instant::now()));
        }
        self
    }
}

/// What the kernel remembers of a file. It does not ask a server.
pub(super) fn status(fd: BorrowedFd<'_>) -> Option<Statx> {
    let file = StatxFlags::TYPE | StatxFlags::SIZE | StatxFlags::INO | StatxFlags::NLINK;
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    rustix::fs::statx(fd, c"", flags, file | StatxFlags::MNT_ID | UNIQUE_ID).ok()
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum MountId {
    Unique(u64),
    Reusable { id: u64, device: (u32, u32) },
}

impl MountId {
    fn of(status: &Statx) -> Option<Self> {
        let (given, id) = (StatxFlags::from_bits_retain(status.stx_mask), status.stx_mnt_id);
        if given.contains(UNIQUE_ID) {
            return Some(Self::Unique(id));
        }
        let device = (status.stx_dev_major, status.stx_dev_minor);
        given.contains(StatxFlags::MNT_ID).then_some(Self::Reusable { id, device })
    }
}

/// A static, since the pool's threads learn what every other thread then uses.
static MOUNTS: PerProcess<Mutex<SortedMap<MountId, (FileSystem, Instant)>>> = PerProcess::new();
