//! The calls after which sdev differs from libsystemd 252 on purpose. Sequences leave them out.
//!
//! `docs/sd-event.md` lists each difference with its reason.

use crate::profile::Profile;
use crate::trace::{Callback, Cause, Change, Id, Kind, OFF, ON, ONESHOT, Op, Snapshot};
use crate::world::World;

pub struct Situation<'a> {
    pub world: &'a World,
    pub profile: &'a Profile,
    pub now: &'a Snapshot,
    pub inside: Option<(Id, Callback)>,
    pub have_run: &'a [Id],
}

/// libsystemd spins for ever on an inotify event that no source wants.
pub fn may_switch_off(kind: Kind) -> bool {
    !matches!(kind, Kind::Inotify { .. })
}

impl Situation<'_> {
    pub fn differs_after(&self, op: Op) -> bool {
        let differs = match op {
            Op::Add(kind) => self.add_differs(kind),
            Op::Change(id, change) => self.change_differs(id, change),
            // libsystemd lets an expiry callback wait inside the wait that called it.
            Op::Wait => matches!(self.inside, Some((_, Callback::Expiry))),
            // After an expiry callback, libsystemd's `prepare` reports no work although there is some.
            Op::Prepare if self.profile.short_windows => {
                self.now.sources.iter().any(|it| it.limited && self.world.source(it.id).has_expiry)
            }
            _ => false,
        };
        differs || self.now.running_freely && self.depends_on_last_poll(op)
    }

    fn add_differs(&self, kind: Kind) -> bool {
        match kind {
            Kind::Post => self.triggers_new_posts(),
            Kind::Io { socket, .. } => self.may_block_a_limit_from_ending(socket),
            // With glibc 2.36, libsystemd closes a shared signalfd that has only real-time signals left.
            Kind::Signal(33..=64) => !self.profile.distinct,
            // The number of a reaped child may be anyone's.
            Kind::Child { child, .. } => self.have_run.iter().any(
                |&id| matches!(self.kind(id), Kind::Child { child: reaped, .. } if reaped == child),
            ),
            _ => false,
        }
    }

    fn change_differs(&self, id: Id, change: Change) -> bool {
        let state = self.now.source(id).unwrap();
        match (self.kind(id), change) {
            (Kind::Post, Change::Enabled(ON | ONESHOT)) => {
                state.enabled == OFF && self.triggers_new_posts()
            }
            // Before 259, a switch between on and one-shot does not reach the kernel.
            (Kind::Io { .. }, Change::Enabled(mode @ (ON | ONESHOT))) if state.enabled == -mode => {
                true
            }
            (Kind::Child { .. }, Change::Enabled(ON)) => true,
            // On a reaped child `wait` fails, and libsystemd loses the rest of that poll. Where it
            // needs SIGCHLD, it also misses an exit that came while the source was off.
            (Kind::Child { options, .. }, Change::Enabled(ONESHOT)) => {
                self.have_run.contains(&id) || state.enabled == OFF && options != libc::WEXITED
            }
            // libsystemd forgets the end of the window of a limited source that was off.
            (_, Change::Enabled(ON | ONESHOT)) if state.limited && state.enabled == OFF => true,
            (_, Change::Enabled(OFF) | Change::DisableUnref)
                if state.limited && self.profile.short_windows =>
            {
                true
            }
            (Kind::Io { .. }, Change::IoSocket(socket)) => {
                self.may_block_a_limit_from_ending(socket)
            }
            // These leave libsystemd deaf to the other signals of that priority.
            (Kind::Signal(_), Change::Unref | Change::Priority(_)) => state.pending == 1,
            (Kind::Signal(_), Change::RateLimit { .. }) => true,
            // In libsystemd, a new source lets the older ones on its inode change priority again.
            (kind @ Kind::Inotify { .. }, Change::Priority(_)) => {
                self.now.sources.iter().any(|other| other.id > id && self.kind(other.id) == kind)
            }
            (kind, Change::Enabled(OFF | ONESHOT) | Change::RateLimit { .. })
            | (kind, Change::Unref | Change::DisableUnref) => !may_switch_off(kind),
            _ => false,
        }
    }

    /// Since 259, a handler also triggers the post sources that it adds or enables.
    fn triggers_new_posts(&self) -> bool {
        matches!(self.inside, Some((id, Callback::Handler(_))) if self.kind(id) != Kind::Post)
    }

    /// If another source has taken the descriptor of a limited one, libsystemd fails every `wait`.
    fn may_block_a_limit_from_ending(&self, socket: usize) -> bool {
        self.profile.short_windows
            && self.now.sources.iter().any(|it| self.watches(it.id, socket, 0))
    }

    /// Whether the effect of `op` depends on the loop having learnt of an event that is not next in line.
    fn depends_on_last_poll(&self, op: Op) -> bool {
        let mut pending = self.now.sources.iter().filter(|it| it.pending == 1).map(|it| it.id);
        match op {
            // An event that has been learnt of stays, even if it is no longer true.
            Op::Cause(Cause::Drain(socket)) => pending.any(|id| self.watches(id, socket, 0)),
            Op::Change(id, Change::IoSocket(_)) => pending.any(|other| other == id),
            // An edge merges with one that is pending only if it is learnt of in time.
            Op::Cause(Cause::Send(socket) | Cause::HangUp(socket)) => {
                pending.any(|id| self.watches(id, socket, libc::EPOLLET as u32))
            }
            // A signal or a file's event that has been read no longer merges with the next, and is lost
            // by switching off.
            Op::Cause(Cause::Raise(_)) => {
                pending.any(|id| matches!(self.kind(id), Kind::Signal(_)))
            }
            Op::Cause(Cause::Touch(_)) => {
                pending.any(|id| matches!(self.kind(id), Kind::Inotify { .. }))
            }
            Op::Change(id, Change::Enabled(OFF) | Change::DisableUnref) => {
                pending.any(|other| other == id) && matches!(self.kind(id), Kind::Signal(_))
            }
            _ => false,
        }
    }

    fn kind(&self, id: Id) -> Kind {
        self.world.source(id).kind
    }

    fn watches(&self, id: Id, index: usize, flags: u32) -> bool {
        matches!(self.kind(id), Kind::Io { socket, events } if socket == index && events & flags == flags)
    }
}
