//! `PRI` on the files of /proc and /sys, where any poll may use the event up.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use sdev::Priority;
use sdev::event::{Events, Io, Loop, Source};
use sdev::io::Async;
use sdev::task::Builder;
use sdev::time::{sleep, timeout};

use crate::MOMENT;
use crate::namespaces::hide;
use crate::support::{on_drop, single_threaded, skip};

/// Counts the wakes of a task at `priority`.
fn count_changes(file: &Rc<Async<File>>, priority: Priority) -> Rc<Cell<usize>> {
    let (file, count) = (Rc::clone(file), Rc::new(Cell::new(0)));
    let counter = Rc::clone(&count);
    Builder::new().priority(priority).spawn(async move {
        while file.ready(Events::PRI).await.unwrap() == Events::PRI {
            counter.set(counter.get() + 1);
        }
    });
    count
}

/// Sources that are always ready, so many that the loop makes a second epoll for urgent ones.
fn backlog() -> Vec<Source<Io>> {
    let event_loop = Loop::thread_default().unwrap();
    let ready = |_| {
        let (socket, mut peer) = UnixStream::pair().unwrap();
        peer.write_all(b"x").unwrap();
        event_loop.add_io(socket, Events::IN, |_, _| Ok(())).unwrap()
    };
    (0..50).map(ready).collect()
}

async fn expect_one_wake_for_each(file: File, mut change: impl FnMut()) {
    let file = Rc::new(Async::new(file).unwrap());
    let counts = [Priority::IMPORTANT, Priority::NORMAL].map(|it| count_changes(&file, it));
    for changes in 1..=6 {
        let _backlog = (changes > 2).then(backlog);
        sleep(MOMENT).await;
        change();
        let arrival = async {
            while counts.iter().any(|count| count.get() < changes) {
                sleep(MOMENT / 10).await;
            }
        };
        timeout(Duration::from_secs(20), arrival).await.unwrap();
        sleep(MOMENT).await;
        assert_eq!(counts.each_ref().map(|count| count.get()), [changes; 2]);
    }
}

fn in_own_mount_table(body: impl AsyncFnOnce(File)) {
    single_threaded(|| match hide(&[]) {
        Ok(()) => sdev::block_on(body(File::open("/proc/self/mountinfo").unwrap())),
        Err(error) => skip(&format!("cannot make a mount namespace: {error}")),
    });
}

/// Not over /tmp, where a sanitizer writes its reports.
fn mount() {
    // SAFETY: the strings outlive the call, and there are no options.
    let result = unsafe {
        libc::mount(c"none".as_ptr(), c"/sys".as_ptr(), c"tmpfs".as_ptr(), 0, std::ptr::null())
    };
    assert_eq!(result, 0);
}

#[test]
fn each_mount_wakes_each_task_once() {
    in_own_mount_table(async |table| expect_one_wake_for_each(table, mount).await);
}

#[test]
fn a_change_is_told_although_another_poll_has_taken_it_and_nobody_waited() {
    in_own_mount_table(async |table| {
        let table = Async::new(table).unwrap();
        assert!(timeout(MOMENT, table.ready(Events::PRI)).await.is_err());
        mount();
        let mut fds = [PollFd::new(&table, PollFlags::PRI)];
        assert_eq!(rustix::event::poll(&mut fds, Some(&Timespec::default())), Ok(1));
        sleep(MOMENT).await;
        assert_eq!(timeout(MOMENT, table.ready(Events::PRI)).await.unwrap().unwrap(), Events::PRI);
        assert!(timeout(MOMENT, table.ready(Events::PRI)).await.is_err());
    });
}

#[sdev::test]
async fn each_change_of_a_control_group_wakes_each_task_once() {
    let mounts = fs::read_to_string("/proc/mounts").unwrap();
    let root =
        mounts.lines().find(|it| it.contains(" cgroup2 ")).and_then(|it| it.split(' ').nth(1));
    let group = root.map(|root| format!("{root}/sdev-test-{}", std::process::id()));
    let Some(group) = group.filter(|group| fs::create_dir(group).is_ok()) else {
        return skip("cannot make a control group");
    };
    let _removal = on_drop(|| fs::remove_dir(&group).unwrap());
    let events = File::open(format!("{group}/cgroup.events")).unwrap();
    events.read_at(&mut [0; 64], 0).unwrap();
    let mut states = ["1", "0"].into_iter().cycle();
    let freeze_or_thaw =
        || fs::write(format!("{group}/cgroup.freeze"), states.next().unwrap()).unwrap();
    expect_one_wake_for_each(events, freeze_or_thaw).await;
}
