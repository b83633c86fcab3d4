//! Rate limits.

use std::ffi::{c_int, c_uint};

use sdev::event::RateLimit;

use crate::abi::{Errno, Out, duration, micros, status};
use crate::handle::typed;
use crate::wrapper::{Handler, SourcePtr};

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_ratelimit(
    source: SourcePtr,
    ret_interval: Out<u64>,
    ret_burst: Out<c_uint>,
) -> c_int {
    source.any(|_, handle| {
        let limit =
            typed!(Limitable, handle, it => it.rate_limit())?.ok_or(Errno(libc::ENOEXEC))?;
        ret_interval.put(micros(limit.interval));
        ret_burst.put(limit.burst);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_ratelimit(
    source: SourcePtr,
    interval: u64,
    burst: c_uint,
) -> c_int {
    let limit = Some(RateLimit { interval: duration(interval), burst });
    source.any(|_, handle| Ok(typed!(Limitable, handle, it => it.set_rate_limit(limit))??))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_ratelimit_expire_callback(
    source: SourcePtr,
    callback: Option<Handler>,
) -> c_int {
    source.any(|_, handle| {
        // The other kinds accept a callback, which would never run.
        _ = typed!(Limitable, handle, it => match callback {
            Some(callback) => it.set_rate_limit_expiry(source.bind(callback)),
            None => it.clear_rate_limit_expiry(),
        });
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_is_ratelimited(source: SourcePtr) -> c_int {
    source.any(|_, handle| Ok(typed!(Limitable, handle, it => it.is_rate_limited()) == Ok(true)))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_leave_ratelimit(source: SourcePtr) -> c_int {
    status(|| {
        source.open(|_, handle| {
            let left =
                typed!(Limitable, handle, it => it.is_rate_limited() && it.leave_rate_limit()?);
            Ok(left == Ok(true))
        })
    })
}
