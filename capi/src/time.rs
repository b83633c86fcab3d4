//! Clocks, and sources that wait for a time.

use std::ffi::c_int;
use std::time::Duration;

use libc::clockid_t;
use sdev::event::{Clock, Loop, Source, Time};

use crate::abi::{Errno, NEVER, Out, Result, Userdata, duration, micros};
use crate::event_loop::{LoopPtr, check_open};
use crate::wrapper::{Owner, SourcePtr, add_source};

type Handler = extern "C" fn(SourcePtr, u64, Userdata) -> c_int;

const CLOCKS: [(clockid_t, Clock); 5] = [
    (libc::CLOCK_MONOTONIC, Clock::Monotonic),
    (libc::CLOCK_BOOTTIME, Clock::Boottime),
    (libc::CLOCK_REALTIME, Clock::Realtime),
    (libc::CLOCK_BOOTTIME_ALARM, Clock::BoottimeAlarm),
    (libc::CLOCK_REALTIME_ALARM, Clock::RealtimeAlarm),
];

fn clock(id: clockid_t) -> Result<Clock> {
    let known = CLOCKS.into_iter().find(|&(known, _)| known == id);
    known.map(|(_, clock)| clock).ok_or(Errno(libc::EOPNOTSUPP))
}

fn finite(accuracy: u64) -> Result<Duration> {
    if accuracy == NEVER { Err(Errno::INVAL) } else { Ok(duration(accuracy)) }
}

/// The Rust API saturates where sd-event reports an overflow.
fn after(event_loop: &Loop, clock: Clock, delay: u64) -> Result<u64> {
    match micros(event_loop.now(clock)).saturating_add(delay) {
        NEVER => Err(Errno(libc::EOVERFLOW)),
        deadline => Ok(deadline),
    }
}

fn add_time(
    event_loop: &Loop,
    ret: Out<SourcePtr>,
    id: clockid_t,
    deadline: u64,
    accuracy: u64,
    handler: Option<Handler>,
    userdata: Userdata,
) -> Result<()> {
    let accuracy = finite(accuracy)?;
    check_open(event_loop)?;
    let clock = clock(id)?;
    let add = |owner: Owner| {
        event_loop.add_time(clock, duration(deadline), accuracy, move |source, deadline| {
            owner.call(source, handler, |handler, source, userdata| {
                handler(source, micros(deadline), userdata)
            })
        })
    };
    add_source(ret, userdata, add, |_, _| ())
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_now(event: LoopPtr, id: clockid_t, ret: Out<u64>) -> c_int {
    event.with(|it| {
        ret.require()?;
        let clock = clock(id)?;
        let cached = it.woke_at(clock);
        ret.put(micros(cached.unwrap_or_else(|| it.now(clock))));
        Ok(cached.is_none())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_time(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    id: clockid_t,
    deadline: u64,
    accuracy: u64,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.change(|it| add_time(it, ret, id, deadline, accuracy, handler, userdata))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_time_relative(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    id: clockid_t,
    delay: u64,
    accuracy: u64,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.with(|it| {
        add_time(it, ret, id, after(it, clock(id)?, delay)?, accuracy, handler, userdata)
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_time(source: SourcePtr, ret: Out<u64>) -> c_int {
    source.read(ret, |it: &Source<Time>| micros(it.deadline()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_time(source: SourcePtr, deadline: u64) -> c_int {
    source.change::<Time, _>(|_, it| Ok(it.set_deadline(duration(deadline))?))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_time_relative(source: SourcePtr, delay: u64) -> c_int {
    source.change::<Time, _>(|_, it| {
        let deadline = match delay {
            NEVER => NEVER,
            _ => after(&it.event_loop()?, it.clock(), delay)?,
        };
        Ok(it.set_deadline(duration(deadline))?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_time_accuracy(source: SourcePtr, ret: Out<u64>) -> c_int {
    source.read(ret, |it: &Source<Time>| micros(it.accuracy()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_time_accuracy(source: SourcePtr, accuracy: u64) -> c_int {
    match finite(accuracy) {
        Ok(accuracy) => source.change::<Time, _>(|_, it| Ok(it.set_accuracy(accuracy)?)),
        Err(errno) => -errno.0,
    }
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_time_clock(source: SourcePtr, ret: Out<clockid_t>) -> c_int {
    source.of::<Time, _>(|_, it| {
        ret.require()?;
        let known = CLOCKS.into_iter().find(|&(_, clock)| clock == it.clock());
        known.map(|(id, _)| ret.put(id)).ok_or(Errno::NODATA)
    })
}
