//! Connecting to several addresses side by side, as RFC 8305 describes.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use super::resolve::no_address;
use crate::time::sleep;

/// How long an attempt has to itself.
const HEAD_START: Duration = Duration::from_millis(250);

/// Makes the families alternate, so that many addresses of one that is unreachable cost one delay.
pub(super) fn interleave(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let is_ipv6_first = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (mut next, mut other): (VecDeque<_>, VecDeque<_>) =
        addresses.into_iter().partition(|address| address.is_ipv6() == is_ipv6_first);
    std::iter::from_fn(|| {
        let address = next.pop_front().or_else(|| other.pop_front());
        std::mem::swap(&mut next, &mut other);
        address
    })
    .collect()
}

/// Begins the next attempt when the latest has failed or has had its head start. The first success
/// ends the others. If all fail, the error of the last address counts.
pub(super) async fn race<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let mut untried = addresses.into_iter();
    let (mut latest, mut earlier) = (None::<Pin<Box<F>>>, Vec::<Pin<Box<F>>>::new());
    let (mut head_start, mut last_error) = (sleep(HEAD_START), None);
    poll_fn(move |cx| {
        for at in (0..earlier.len()).rev() {
            match earlier[at].as_mut().poll(cx) {
                Poll::Ready(Ok(output)) => return Poll::Ready(Ok(output)),
                Poll::Ready(Err(_)) => drop(earlier.swap_remove(at)),
                Poll::Pending => {}
            }
        }
        loop {
            match latest.as_mut().map(|attempt| attempt.as_mut().poll(cx)) {
                Some(Poll::Ready(Ok(output))) => return Poll::Ready(Ok(output)),
                Some(Poll::Ready(Err(error))) => (latest, last_error) = (None, Some(error)),
                Some(Poll::Pending) => {
                    if untried.len() == 0 || Pin::new(&mut head_start).poll(cx).is_pending() {
                        return Poll::Pending;
                    }
                    earlier.extend(latest.take());
                }
                None => match untried.next() {
                    Some(address) => {
                        (latest, head_start) =
                            (Some(Box::pin(attempt(address))), sleep(HEAD_START));
                    }
                    None if earlier.is_empty() => {
                        return Poll::Ready(Err(last_error.take().unwrap_or_else(no_address)));
                    }
                    None => return Poll::Pending,
                },
            }
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_families_alternate_and_each_keeps_its_order() {
        let parse = |text: &str| text.split(' ').map(|it| it.parse().unwrap()).collect::<Vec<_>>();
        let mixed = interleave(parse("[::1]:1 [::1]:2 [::1]:3 [::1]:4 127.0.0.1:5 127.0.0.1:6"));
        assert_eq!(mixed, parse("[::1]:1 127.0.0.1:5 [::1]:2 127.0.0.1:6 [::1]:3 [::1]:4"));
    }
}
