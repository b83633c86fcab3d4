//! The executor against a model: random spawns, wakes, aborts, panics, priority changes and drops,
//! from outside the loop and from inside tasks.
//!
//! The model runs in lockstep. Each poll or drop of a real task must be the one it expects next.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::panic::resume_unwind;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;
use futures::FutureExt;
use sdev::Priority;
use sdev::event::Loop;
use sdev::task::{Builder, JoinHandle};

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Returned,
    Panicked,
    Cancelled,
}

#[derive(Default)]
struct Task {
    priority: i64,
    queued: bool,
    aborted: bool,
    end: Option<End>,
    drops: u32,
    waker: Option<Waker>,
    handle: Option<JoinHandle<usize>>,
}

struct World {
    rng: Rng,
    tasks: Vec<Task>,
    queues: BTreeMap<i64, VecDeque<usize>>,
    /// A panic in a task would be swallowed, so disagreements are collected.
    faults: Vec<String>,
    calm: bool,
}

type Shared = Rc<RefCell<World>>;

impl World {
    fn schedule(&mut self, id: usize) {
        let task = &mut self.tasks[id];
        if task.end.is_none() && !std::mem::replace(&mut task.queued, true) {
            self.queues.entry(task.priority).or_default().push_back(id);
        }
    }

    fn unqueue(&mut self, id: usize) -> bool {
        self.queues.values_mut().for_each(|queue| queue.retain(|&queued| queued != id));
        std::mem::take(&mut self.tasks[id].queued)
    }

    fn expect_turn(&mut self, id: usize, aborted: bool) {
        let next = self.queues.values().find_map(|queue| queue.front().copied());
        if next != Some(id) || self.tasks[id].aborted != aborted {
            self.faults.push(format!("task {id} ran (aborted: {aborted}), expected {next:?}"));
        }
        self.unqueue(id);
    }

    fn act(&mut self, shared: &Shared, inherited: i64) {
        let count = self.tasks.len();
        let id = self.rng.usize(count.saturating_sub(12)..count.max(1));
        let priority = self.rng.i64(-2..=2);
        match self.rng.u8(..10) {
            choice if choice < 3 || count == 0 => {
                let (builder, priority) = match self.rng.bool() {
                    true => (Builder::new().priority(Priority::new(priority)), priority),
                    false => (Builder::new(), inherited),
                };
                let handle = Some(builder.spawn(Actor(Rc::clone(shared), count)));
                self.tasks.push(Task { priority, handle, ..Task::default() });
                self.schedule(count);
            }
            3..=6 => {
                if self.tasks[id].waker.as_ref().map(Waker::wake_by_ref).is_some() {
                    self.schedule(id);
                }
            }
            7 => {
                if self.tasks[id].handle.as_ref().map(JoinHandle::abort).is_some() {
                    self.tasks[id].aborted = true;
                    // It is dropped at the aborting task's priority, if that is more urgent.
                    if inherited < self.tasks[id].priority {
                        self.tasks[id].priority = inherited;
                        self.unqueue(id);
                    }
                    self.schedule(id);
                }
            }
            8 => {
                let Some(handle) = &self.tasks[id].handle else { return };
                handle.set_priority(Priority::new(priority)).unwrap();
                let old = std::mem::replace(&mut self.tasks[id].priority, priority);
                if old != priority && self.unqueue(id) {
                    self.schedule(id);
                }
            }
            _ => self.tasks[id].handle = None,
        }
    }
}

struct Actor(Shared, usize);

impl Future for Actor {
    type Output = usize;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<usize> {
        let (mut world, id) = (self.0.borrow_mut(), self.1);
        world.expect_turn(id, false);
        world.tasks[id].waker = Some(cx.waker().clone());
        let priority = world.tasks[id].priority;
        for _ in 0..if world.calm { 0 } else { world.rng.u8(..3) } {
            world.act(&self.0, priority);
        }
        let end = match world.rng.u8(..10) {
            0 => End::Panicked,
            1 | 2 => End::Returned,
            _ => return Poll::Pending,
        };
        world.tasks[id].end = Some(end);
        world.unqueue(id);
        if end == End::Panicked {
            resume_unwind(Box::new(id));
        }
        Poll::Ready(id)
    }
}

impl Drop for Actor {
    fn drop(&mut self) {
        let (mut world, id) = (self.0.borrow_mut(), self.1);
        world.tasks[id].drops += 1;
        if world.tasks[id].end.is_none() {
            if !world.calm {
                world.expect_turn(id, true);
            }
            world.unqueue(id);
            world.tasks[id].end = Some(End::Cancelled);
        }
    }
}

fn play(seed: u64) {
    let event_loop = Loop::thread_default().unwrap();
    let (tasks, queues, faults) = Default::default();
    let rng = Rng::with_seed(seed);
    let shared = Rc::new(RefCell::new(World { rng, tasks, queues, faults, calm: false }));
    for _ in 0..60 {
        for _ in 0..3 {
            shared.borrow_mut().act(&shared, 0);
        }
        event_loop.run(Some(Duration::ZERO)).unwrap();
    }
    shared.borrow_mut().calm = true;
    while event_loop.run(Some(Duration::ZERO)).unwrap() {}
    assert!(shared.borrow().tasks.iter().all(|task| !task.queued), "seed {seed}: a wake was lost");
    event_loop.exit(0).unwrap();
    event_loop.run_to_exit().unwrap();

    let mut world = shared.borrow_mut();
    assert_eq!(world.faults, [""; 0], "seed {seed}");
    for (id, task) in world.tasks.iter_mut().enumerate() {
        assert_eq!(task.drops, 1, "seed {seed}, task {id}");
        let Some(handle) = task.handle.take() else { continue };
        let (end, payload) = match handle.now_or_never().expect("every task has ended") {
            Ok(output) => (End::Returned, output),
            Err(error) if error.is_cancelled() => (End::Cancelled, id),
            Err(error) => (End::Panicked, *error.into_panic().downcast().unwrap()),
        };
        assert_eq!((Some(end), payload), (task.end, id), "seed {seed}");
    }
}

#[test]
fn every_poll_and_drop_is_the_one_that_the_model_expects() {
    // Keeps the reports of the model's panics off standard error.
    crate::support::capture_logs();
    (0..300).for_each(play);
}
