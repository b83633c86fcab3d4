//! Names the seed when a library aborts, crashes or hangs, which takes the whole test down.

use std::ffi::c_int;
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};

const PATIENCE_SECONDS: u32 = 120;

static SEED: AtomicU64 = AtomicU64::new(0);

/// Covers the time until it is dropped.
pub struct Watch;

impl Watch {
    pub fn new(seed: u64) -> Self {
        SEED.store(seed, Ordering::Relaxed);
        for signal in [libc::SIGABRT, libc::SIGSEGV, libc::SIGALRM] {
            c!(libc::signal(signal, report as extern "C" fn(c_int) as _));
        }
        c!(libc::alarm(PATIENCE_SECONDS));
        Self
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        c!(libc::alarm(0));
    }
}

extern "C" fn report(signal: c_int) {
    let seed = SEED.load(Ordering::Relaxed);
    let mut line = [0; 100];
    let mut rest = &mut line[..];
    _ = writeln!(
        rest,
        "signal {signal}; repeat with SDEV_SEED={seed} SDEV_SEQUENCES=1 SDEV_TRACE=1"
    );
    let length = 100 - rest.len();
    c!(libc::write(2, line.as_ptr().cast(), length));
    c!(libc::_exit(1));
}
