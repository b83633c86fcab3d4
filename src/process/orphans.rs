//! Reaps the children whose `Child` was dropped while they ran.
//!
//! Each gets a task that nothing can starve. One that has no running loop at hand, or outlives
//! its loop, is a *stray* until any loop of the process takes it in.

use std::future::poll_fn;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use super::pidfd::Pidfd;
use crate::sync::lock;
use crate::sys::fork::PerProcess;
use crate::task;
use crate::task::context;
use crate::task::inbox::broadcast;

static STRAYS: PerProcess<Mutex<Vec<Pidfd>>> = PerProcess::new();

/// Becomes a stray if it is dropped before it is reaped.
struct Orphan(Option<Pidfd>);

pub(super) fn reap_eventually(pidfd: Pidfd) {
    if is_settled(&pidfd) {
        return;
    }
    if context::executor().is_some() && context::is_loop_running() {
        adopt(pidfd);
    } else {
        add_stray(pidfd);
    }
}

/// Whether there is nothing left for this process to reap.
fn is_settled(pidfd: &Pidfd) -> bool {
    pidfd.is_inherited() || matches!(pidfd.try_reap(), Ok(Some(_)))
}

fn adopt(pidfd: Pidfd) {
    let mut orphan = Orphan(Some(pidfd));
    drop(task::Builder::internal("reap a dropped child").spawn(async move { orphan.reap().await }));
}

impl Orphan {
    async fn reap(&mut self) {
        while let Some(pidfd) = self.0.as_mut().filter(|pidfd| !pidfd.is_inherited()) {
            match poll_fn(|cx| pidfd.poll_reap(cx)).await {
                Ok(_) => self.0 = None,
                Err(error) => {
                    log::debug!("trying again later to reap a dropped child: {error}");
                    crate::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }
}

impl Drop for Orphan {
    fn drop(&mut self) {
        if let Some(pidfd) = self.0.take().filter(|pidfd| !is_settled(pidfd)) {
            add_stray(pidfd);
        }
    }
}

fn lock_strays() -> MutexGuard<'static, Vec<Pidfd>> {
    lock(STRAYS.get().expect("forks are watched since the first pidfd was opened"))
}

fn add_stray(mut pidfd: Pidfd) {
    pidfd.leave_loop();
    let mut strays = lock_strays();
    // Keeps the list short, at a constant cost per child, in a process that runs no loop.
    if strays.len().is_power_of_two() {
        strays.retain(|stray| !is_settled(stray));
    }
    strays.push(pidfd);
    let is_first = strays.len() == 1;
    drop(strays);
    if is_first {
        broadcast(|| {
            let strays = std::mem::take(&mut *lock_strays());
            strays.into_iter().for_each(adopt);
        });
    }
}
