//! Pressure, played and real. Use these only in a test that has the process to itself.

use std::ffi::OsStr;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

/// Sets an environment variable, or with `None` removes it.
pub fn set_env(name: &str, value: Option<impl AsRef<OsStr>>) {
    match value {
        // SAFETY: the test has the process to itself, and the harness's thread only waits.
        Some(value) => unsafe { std::env::set_var(name, value) },
        // SAFETY: as above.
        None => unsafe { std::env::remove_var(name) },
    }
}

/// Plays a service manager that reports pressure through a socket.
pub struct PressureSocket {
    listener: UnixListener,
    _directory: tempfile::TempDir,
}

impl PressureSocket {
    /// `resource` is `MEMORY`, `CPU` or `IO`, and `request` is in Base64.
    pub fn new(resource: &str, request: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("socket");
        set_env(&format!("{resource}_PRESSURE_WATCH"), Some(&path));
        set_env(&format!("{resource}_PRESSURE_WRITE"), Some(request));
        Self { listener: UnixListener::bind(path).unwrap(), _directory: directory }
    }

    pub fn accept(&self) -> UnixStream {
        self.listener.accept().unwrap().0
    }
}

/// Has two threads compete for one processor while `body` runs.
pub fn with_cpu_pressure(body: impl FnOnce()) {
    let (mut one, done) = (CpuSet::new(), AtomicBool::new(false));
    one.set(sched_getcpu());
    let compete = || {
        sched_setaffinity(None, &one).unwrap();
        while !done.load(Relaxed) {
            std::thread::yield_now();
        }
    };
    std::thread::scope(|scope| {
        let _threads = [scope.spawn(compete), scope.spawn(compete)];
        let _stop = super::on_drop(|| done.store(true, Relaxed));
        body();
    });
}
