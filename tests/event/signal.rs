//! Sources for blocked signals.

use libc::EBUSY;
use sdev::Priority;
use sdev::event::{Mode, RateLimit, Source};
use sdev::signal::Signal;

use crate::fixtures::*;
use crate::support::{block, isolated, open_descriptors};

pub fn is_blocked(signal: Signal) -> bool {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigBlk:")).unwrap();
    u64::from_str_radix(mask.trim(), 16).unwrap() >> (signal.number() - 1) & 1 == 1
}

#[test]
fn a_signal_must_be_blocked_and_have_one_source() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let add = || {
            let trace = trace.clone();
            event_loop.add_signal(Signal::USR1, move |_, info| trace.push(info.pid()))
        };
        assert_eq!(errno(add()), EBUSY);
        block(Signal::USR1);
        let source = add().unwrap();
        assert_eq!(errno(add()), EBUSY);
        assert_eq!((source.signal(), source.mode()), (Signal::USR1, Mode::On));
        assert_eq!(source.description().unwrap(), "USR1");
        drop(source);
        let _source = add().unwrap();
        raise(Signal::USR1);
        assert_sleeps(&event_loop);
        assert_eq!(trace.take(), std::process::id().to_string());
    });
}

#[test]
fn a_source_unblocks_only_what_it_blocked_and_only_when_it_is_freed() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        block(Signal::USR2);
        let sources = [Signal::USR1, Signal::USR2].map(|it| trace.signal(&event_loop, it));
        sources[0].set_mode(Mode::Off).unwrap();
        assert!(is_blocked(Signal::USR1));
        drop(sources);
        assert_eq!([Signal::USR1, Signal::USR2].map(is_blocked), [false, true]);
        trace.signal(&event_loop, Signal::USR1).detach();
        drop(event_loop);
        assert!(!is_blocked(Signal::USR1));
    });
}

#[test]
fn signals_wait_in_the_kernel_while_their_source_is_off() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let signal = Signal::realtime(2).unwrap();
        let source = trace.signal(&event_loop, signal);
        source.set_mode(Mode::Off).unwrap();
        (0..100).for_each(|_| raise(signal));
        assert_sleeps(&event_loop);
        source.set_mode(Mode::Oneshot).unwrap();
        settle(&event_loop);
        assert_eq!(trace.take(), "RTMIN+2");
        source.set_mode(Mode::On).unwrap();
        settle(&event_loop);
        assert_eq!(trace.len(), 99);
    });
}

#[test]
fn signals_run_by_priority_then_by_number_with_a_descriptor_for_each_priority() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let descriptors = open_descriptors();
        let signals = [Signal::USR2, Signal::TERM, Signal::USR1];
        let sources = signals.map(|signal| trace.signal(&event_loop, signal));
        assert_eq!(open_descriptors(), descriptors + 1);
        signals.into_iter().for_each(raise);
        sources[1].set_priority(Priority::IMPORTANT).unwrap();
        assert_eq!(open_descriptors(), descriptors + 2);
        settle(&event_loop);
        assert_eq!(trace.take(), "TERM USR1 USR2");
        drop(sources);
        assert_eq!(open_descriptors(), descriptors);
    });
}

#[test]
fn a_pending_source_that_is_freed_moved_or_limited_holds_up_no_other_signal() {
    type Held = Option<Source<sdev::event::Signal>>;
    type Change = fn(&mut Held);
    let changes: [(Change, &str); 3] = [
        (|source| *source = None, "USR2"),
        (|source| source.as_ref().unwrap().set_priority(Priority::IDLE).unwrap(), "USR2 USR1"),
        (|_| {}, "USR2"),
    ];
    isolated(|| {
        for (index, (change, expected)) in changes.into_iter().enumerate() {
            let (event_loop, trace) = (new_loop(), Trace::default());
            let first = trace.signal(&event_loop, Signal::USR1);
            let _second = trace.signal(&event_loop, Signal::USR2);
            let limit = (index == 2).then_some(RateLimit { interval: HOUR, burst: 1 });
            first.set_rate_limit(limit).unwrap();
            raise(Signal::USR1);
            settle(&event_loop);
            assert_eq!(trace.take(), "USR1");

            let _placeholder = at(-1, event_loop.add_defer(|_| Ok(())).unwrap());
            [Signal::USR1, Signal::USR2].into_iter().for_each(raise);
            step(&event_loop, 1);
            assert!(first.is_pending());
            let mut first = Some(first);
            change(&mut first);
            assert_sleeps(&event_loop);
            assert_eq!(trace.take(), expected);
        }
    });
}

#[test]
fn signal_exit_ends_the_loop_with_zero_and_can_be_undone() {
    isolated(|| {
        let signals = [Signal::INT, Signal::TERM];
        for signal in signals {
            let event_loop = new_loop();
            let changes = [false, true, true, false].map(|on| event_loop.set_signal_exit(on));
            assert_eq!(changes.map(Result::unwrap), [false, true, false, true]);
            assert_eq!(signals.map(is_blocked), [false; 2]);
            event_loop.set_signal_exit(true).unwrap();
            raise(signal);
            assert_eq!(event_loop.run_to_exit().unwrap(), 0);
        }
        assert_eq!(signals.map(is_blocked), [false; 2]);

        let event_loop = new_loop();
        let _taken = Trace::default().signal(&event_loop, Signal::TERM);
        assert_eq!(errno(event_loop.set_signal_exit(true)), EBUSY);
        assert!(!is_blocked(Signal::INT));
    });
}
