//! The pool wakes few threads, and that costs no job its thread or its signal mask.

use std::sync::{Arc, Barrier};

use futures::future::try_join_all;
use sdev::block_on;
use sdev::signal::Signal;
use sdev::task::spawn_blocking;

use crate::support::{block, isolated};

#[test]
fn jobs_that_wait_for_each_other_all_get_a_sleeping_thread() {
    isolated(|| {
        for _ in 0..200 {
            let barrier = Arc::new(Barrier::new(16));
            let jobs = (0..16).map(|_| {
                let barrier = Arc::clone(&barrier);
                spawn_blocking(move || barrier.wait().is_leader())
            });
            let leaders = block_on(try_join_all(jobs)).unwrap();
            assert_eq!(leaders.into_iter().filter(|&is_leader| is_leader).count(), 1);
        }
    });
}

#[test]
fn a_job_never_has_the_mask_that_the_one_before_it_left() {
    fn mask() -> String {
        let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
        status.lines().find(|line| line.starts_with("SigBlk:")).unwrap().to_owned()
    }
    isolated(|| {
        let job = || {
            let found = mask();
            block(Signal::USR1);
            found
        };
        let masks = block_on(try_join_all((0..2000).map(|_| spawn_blocking(job)))).unwrap();
        assert_eq!(masks, vec![mask(); 2000]);
    });
}
