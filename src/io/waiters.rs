//! The wakers of everyone who waits for one thing, where a `poll` method gives no key to remove
//! them by.

use std::task::Waker;
use std::time::{Duration, Instant};

/// How many recent wakers a new one is compared with, and how many may gather before a sweep.
const CROWD: usize = 32;
const SWEEP_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(crate) struct Waiters {
    first: Option<Waker>,
    others: Option<Box<Others>>,
}

#[derive(Debug)]
struct Others {
    wakers: Vec<Waker>,
    since: Instant,
}

impl Waiters {
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    /// Adds a waker. Wake any result once no lock is held.
    ///
    /// Those who gave up cannot be told from those who wait. So a crowd is woken now and then, and
    /// only those who still wait come back.
    #[inline]
    pub(crate) fn add(&mut self, waker: &Waker) -> Option<Self> {
        match &self.first {
            None => self.first = Some(waker.clone()),
            Some(first) if first.will_wake(waker) => {}
            Some(_) => return self.add_another(waker),
        }
        None
    }

    fn add_another(&mut self, waker: &Waker) -> Option<Self> {
        let new = || Box::new(Others { wakers: Vec::new(), since: Instant::now() });
        let others = self.others.get_or_insert_with(new);
        if others.wakers.len() >= CROWD && others.since.elapsed() >= SWEEP_PERIOD {
            return Some(std::mem::replace(
                self,
                Self { first: Some(waker.clone()), others: None },
            ));
        }
        if !others.wakers.iter().rev().take(CROWD).any(|known| known.will_wake(waker)) {
            others.wakers.push(waker.clone());
        }
        None
    }

    #[inline]
    pub(crate) fn wake(self) {
        if let Some(first) = self.first {
            first.wake();
            if let Some(others) = self.others {
                others.wakers.into_iter().for_each(Waker::wake);
            }
        }
    }
}
