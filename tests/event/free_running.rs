//! A loop that runs freely asks the kernel less often than one that is stepped. That must change
//! nothing but the cost.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::rc::Rc;
use std::time::Duration;

use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};
use sdev::Priority;
use sdev::event::{ChildEvents, Clock, Events, FileEvents, Io, Loop, Mode, Source};
use sdev::io::Async;
use sdev::signal::Signal;

use crate::fixtures::*;
use crate::support::{block, cpu_time, isolated, single_threaded, spare_descriptors};

const SEEDS: u64 = 40;
const PRIORITIES: [i64; 5] = [-20, -10, 0, 10, 20];
const BACKLOG: usize = 300;
/// How many things callbacks do, for each seed.
const DEEDS: usize = 150;

/// A source or a task, and what the test knows of it.
struct Actor {
    kind: &'static str,
    priority: i64,
    /// While it is ready: how often each of its equals has run meanwhile.
    waiting: Option<HashMap<usize, u32>>,
    make_ready: Rc<dyn Fn()>,
    /// The descriptors that can be moved and toggled.
    source: Option<Source<Io>>,
}

struct Stage {
    seed: u64,
    event_loop: Loop,
    random: RefCell<fastrand::Rng>,
    actors: RefCell<Vec<Actor>>,
    deeds_left: Cell<usize>,
    /// A task's panic would not end the run.
    faults: RefCell<Vec<String>>,
}

impl Stage {
    fn pick(&self, below: usize) -> usize {
        self.random.borrow_mut().usize(..below)
    }

    fn any_priority(&self) -> i64 {
        PRIORITIES[self.pick(PRIORITIES.len())]
    }

    /// The callback of the actor that is enrolled next.
    fn cue(self: &Rc<Self>) -> impl Fn() -> io::Result<()> + use<> {
        let (stage, index) = (Rc::downgrade(self), self.actors.borrow().len());
        move || stage.upgrade().unwrap().act(index)
    }

    fn enrol(&self, kind: &'static str, priority: i64, make_ready: impl Fn() + 'static) {
        let make_ready = Rc::new(make_ready);
        let actor = Actor { kind, priority, waiting: None, make_ready, source: None };
        self.actors.borrow_mut().push(actor);
    }

    fn add_descriptor(self: &Rc<Self>, priority: i64) {
        let (eventfd, cue) = (EventFd::new(), self.cue());
        let events = [Events::IN, Events::IN | Events::EDGE][self.pick(2)];
        let heard = eventfd.clone();
        let source = self.event_loop.add_io(eventfd.clone(), events, move |source, _| {
            heard.drain();
            source.set_mode(Mode::On)?;
            cue()
        });
        self.enrol("descriptor", priority, move || eventfd.notify());
        self.actors.borrow_mut().last_mut().unwrap().source = Some(at(priority, source.unwrap()));
    }

    fn add_timer(self: &Rc<Self>, priority: i64) {
        let (clock, cue) = ([Clock::Monotonic, Clock::Boottime][self.pick(2)], self.cue());
        let timer = self.event_loop.add_time(clock, Duration::MAX, EXACT, move |_, _| cue());
        let timer = at(priority, timer.unwrap());
        self.enrol("timer", priority, move || {
            timer.set_deadline(clock.now() - 2 * EXACT).unwrap();
            timer.set_mode(Mode::Oneshot).unwrap();
        });
    }

    fn add_defer(self: &Rc<Self>, priority: i64) {
        let cue = self.cue();
        let defer = at(priority, self.event_loop.add_defer(move |_| cue()).unwrap());
        defer.set_mode(Mode::Off).unwrap();
        self.enrol("defer", priority, move || defer.set_mode(Mode::Oneshot).unwrap());
    }

    fn add_signal(self: &Rc<Self>, priority: i64) {
        let (signal, cue) = (Signal::realtime((priority / 10 + 2) as u8).unwrap(), self.cue());
        let source = self.event_loop.block_and_add_signal(signal, move |_, _| cue());
        let source = at(priority, source.unwrap());
        self.enrol("signal", priority, move || raise(source.signal()));
    }

    fn add_file(self: &Rc<Self>, priority: i64) {
        let (file, cue) = (tempfile::NamedTempFile::new().unwrap(), self.cue());
        let source = self.event_loop.add_inotify(&file, FileEvents::MODIFY, move |_, _| cue());
        let held = (file, at(priority, source.unwrap()));
        self.enrol("file", priority, move || {
            let (file, _source) = &held;
            file.as_file().write_all(b"x").unwrap();
        });
    }

    fn add_task(self: &Rc<Self>, priority: i64) {
        let ((ours, theirs), cue) = (UnixStream::pair().unwrap(), self.cue());
        let ours = Async::new(ours).unwrap();
        drop(sdev::task::Builder::new().priority(Priority::new(priority)).spawn(async move {
            while ours.read_with(|mut socket| socket.read(&mut [0])).await.unwrap() == 1 {
                cue().unwrap();
            }
        }));
        self.enrol("task", priority, move || (&theirs).write_all(b"x").unwrap());
    }

    fn make_ready(&self, index: usize) {
        let actor = &mut self.actors.borrow_mut()[index];
        if actor.waiting.is_none() {
            actor.waiting = Some(HashMap::new());
            (actor.make_ready)();
        }
    }

    fn act(self: &Rc<Self>, index: usize) -> io::Result<()> {
        let is_task = self.check_turn(index);
        if !is_task && self.deeds_left.get() != 0 && self.pick(8) == 0 {
            self.deeds_left.set(self.deeds_left.get() - 1);
            self.do_something(index);
        }
        if self.actors.borrow().iter().all(|actor| actor.waiting.is_none()) {
            self.event_loop.exit(0)?;
        }
        Ok(())
    }

    /// Tells whether the actor is a task.
    fn check_turn(&self, index: usize) -> bool {
        let (mut actors, mut faults) = (self.actors.borrow_mut(), self.faults.borrow_mut());
        let Actor { kind, priority, .. } = actors[index];
        let mut fault =
            |what| faults.push(format!("seed {}: {kind} at {priority} {what}", self.seed));
        if actors[index].waiting.take().is_none() {
            fault("ran without an event".to_owned());
        }
        for other in actors.iter_mut() {
            let Some(passed_by) = &mut other.waiting else { continue };
            // Tasks have a few microseconds of grace.
            if other.priority < priority && kind != "task" {
                fault(format!("ran before {} at {}", other.kind, other.priority));
            } else if other.priority == priority {
                // Once for an event that was known first, and once for one learnt together.
                let times = passed_by.entry(index).and_modify(|times| *times += 1).or_insert(1);
                if *times > 2 {
                    fault(format!("ran {times} times while {} waited", other.kind));
                }
            }
        }
        kind == "task"
    }

    fn do_something(self: &Rc<Self>, index: usize) {
        let count = self.actors.borrow().len();
        let (anyone, rare) = (self.pick(count), BACKLOG + self.pick(count - BACKLOG));
        match self.pick(12) {
            0 => {
                self.add_descriptor(self.any_priority());
                self.make_ready(count);
            }
            1 | 2 => {
                let chosen = [anyone, rare][self.pick(2)];
                let actor = &mut self.actors.borrow_mut()[chosen];
                let Some(source) = &actor.source else { return };
                match self.pick(3) {
                    0 => actor.priority = self.any_priority(),
                    1 => source.set_mode(Mode::Off).unwrap(),
                    _ => source.set_events(Events::IN | Events::EDGE).unwrap(),
                }
                source.set_priority(Priority::new(actor.priority)).unwrap();
                source.set_mode([Mode::On, Mode::Oneshot][self.pick(2)]).unwrap();
                actor.waiting.iter_mut().for_each(HashMap::clear);
            }
            3 => self.make_ready(index),
            4 => (0..BACKLOG / 4).for_each(|_| self.make_ready(self.pick(BACKLOG))),
            _ => self.make_ready(rare),
        }
    }
}

fn play(seed: u64) -> Vec<String> {
    let stage = Rc::new(Stage {
        seed,
        event_loop: Loop::thread_default().unwrap(),
        random: RefCell::new(fastrand::Rng::with_seed(seed)),
        actors: RefCell::default(),
        deeds_left: Cell::new(DEEDS),
        faults: RefCell::default(),
    });
    let levels = 1 + stage.pick(3);
    (0..BACKLOG).for_each(|_| stage.add_descriptor(PRIORITIES[2 + stage.pick(levels)]));
    stage.add_descriptor(stage.any_priority());
    let kinds = [
        Stage::add_descriptor,
        Stage::add_timer,
        Stage::add_defer,
        Stage::add_signal,
        Stage::add_file,
        Stage::add_task,
    ];
    let rarity = 1 + stage.pick(8);
    for priority in PRIORITIES {
        kinds.iter().filter(|_| stage.pick(rarity) == 0).for_each(|add| add(&stage, priority));
    }
    (0..BACKLOG).for_each(|index| stage.make_ready(index));
    stage.event_loop.run_to_exit().unwrap();
    stage.faults.take()
}

#[test]
fn urgent_events_run_next_and_equals_never_starve_in_any_backlog() {
    isolated(|| {
        let faults: Vec<_> = (0..SEEDS).flat_map(play).take(10).collect();
        assert!(faults.is_empty(), "{faults:#?}");
    });
}

/// Has a loop run through a backlog, in the middle of which `event` happens. Tells how many more of
/// the backlog's callbacks ran before the loop was told to exit.
fn overtaken_by(event_loop: &Loop, event: impl FnOnce() + 'static) -> usize {
    let (runs, event) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(Some(event))));
    for _ in 0..BACKLOG {
        let (runs, event) = (runs.clone(), event.clone());
        let source = event_loop.add_io(EventFd::readable(), Events::IN, move |_, _| {
            runs.set(runs.get() + 1);
            if runs.get() == BACKLOG / 2 {
                event.take().unwrap()();
            }
            Ok(())
        });
        at(10, source.unwrap()).detach();
    }
    event_loop.run_to_exit().unwrap();
    runs.get() - BACKLOG / 2
}

#[test]
fn a_child_that_exits_or_stops_overtakes_a_backlog() {
    single_threaded(|| {
        block(Signal::CHLD);
        let changes = [
            (Signal::KILL, ChildEvents::EXITED, WaitIdOptions::EXITED),
            (Signal::STOP, ChildEvents::STOPPED, WaitIdOptions::STOPPED),
        ];
        for (signal, events, options) in changes {
            let event_loop = new_loop();
            let pid = Command::new("sleep").arg("60").spawn().map(|child| child.id()).unwrap();
            let child =
                event_loop.add_child(pid, events, |it, _| it.event_loop()?.exit(0)).unwrap();
            child.set_kill_on_drop(true);
            let (target, id) = (child.clone(), WaitId::Pid(Pid::from_raw(pid as i32).unwrap()));
            let change = move || {
                target.send_signal(signal).unwrap();
                waitid(id, options | WaitIdOptions::NOWAIT).unwrap();
                // A stop can be collected a moment before its signal is sent.
                std::thread::sleep(ms(100));
            };
            assert_eq!(overtaken_by(&event_loop, change), 0, "{signal}");
        }
    });
}

#[test]
fn a_task_whose_sleep_ends_or_that_another_thread_wakes_overtakes_a_backlog() {
    isolated(|| {
        for by_timer in [false, true] {
            let event_loop = Loop::thread_default().unwrap();
            let (sender, receiver) = futures::channel::oneshot::channel();
            let sleep = Rc::new(RefCell::new(sdev::time::sleep(HOUR)));
            let (own, polled) = (event_loop.clone(), sleep.clone());
            drop(sdev::spawn(async move {
                let sleep = std::future::poll_fn(|cx| {
                    std::pin::Pin::new(&mut *polled.borrow_mut()).poll(cx)
                });
                futures::future::select(sleep, receiver).await;
                own.exit(0)
            }));
            // Dropping it would wake the task too.
            let sender = Rc::new(RefCell::new(Some(sender)));
            let _kept = Rc::clone(&sender);
            let event = move || {
                if by_timer {
                    sleep.borrow_mut().reset(std::time::Instant::now() + ms(5));
                    std::thread::sleep(ms(6));
                } else {
                    let sender = sender.take().unwrap();
                    std::thread::spawn(|| sender.send(())).join().unwrap().unwrap();
                }
            };
            assert_eq!(overtaken_by(&event_loop, event), 0);
        }
    });
}

#[test]
fn priorities_hold_without_a_descriptor_to_spare() {
    isolated(|| {
        let (event_loop, eventfd) = (new_loop(), EventFd::new());
        let urgent =
            event_loop.add_io(eventfd.clone(), Events::IN, |it, _| it.event_loop()?.exit(0));
        let _urgent = urgent.unwrap();
        let _limit = spare_descriptors(BACKLOG);
        assert_eq!(overtaken_by(&event_loop, move || eventfd.notify()), 0);
    });
}

#[test]
fn busy_equals_of_every_kind_take_turns() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let defers = ["a", "b"].map(|word| trace.defer(&event_loop, word));
    defers.iter().for_each(|source| source.set_mode(Mode::On).unwrap());
    let _io = trace.watch(&event_loop, EventFd::readable(), Events::IN, "io");
    let timer = trace.timer(&event_loop, ms(1), "time");
    timer.set_mode(Mode::On).unwrap();
    let seen = trace.clone();
    let stop =
        move |it: &Source<_>| if seen.len() < 400 { Ok(()) } else { it.event_loop()?.exit(0) };
    timer.set_prepare(stop).unwrap();
    event_loop.run_to_exit().unwrap();
    let turns = trace.take();
    for word in ["a", "b", "io", "time"] {
        assert!(turns.split(' ').filter(|turn| *turn == word).count() >= 60, "{word}: {turns}");
    }
}

#[test]
fn a_backlog_costs_far_less_than_when_it_is_stepped_also_below_an_idle_urgent_source() {
    isolated(|| {
        let cost = |drive: fn(&Loop)| {
            let (event_loop, trace) = (new_loop(), Trace::default());
            let _urgent = at(-1, trace.io(&event_loop, &EventFd::new(), "never"));
            (0..900).for_each(|_| trace.io(&event_loop, &EventFd::readable(), "io").detach());
            let _last = at(1, event_loop.add_defer(|it| it.event_loop()?.exit(0)).unwrap());
            let start = cpu_time();
            drive(&event_loop);
            assert_eq!(trace.len(), 900);
            cpu_time() - start
        };
        let stepped = cost(|it| while it.run(None).is_ok() {});
        let free = (0..3).map(|_| cost(|it| drop(it.run_to_exit()))).min().unwrap();
        assert!(free * 5 < stepped, "{free:?} against {stepped:?}");
    });
}
