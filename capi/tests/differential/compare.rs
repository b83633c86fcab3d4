//! Runs sequences on two libraries and judges the traces.

use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;

use crate::crash;
use crate::generator::Generator;
use crate::kernel::open_descriptors;
use crate::library::Library;
use crate::profile::Profile;
use crate::session::{self, Role, Script};
use crate::ties;
use crate::trace::Entry;

#[derive(Debug, Default)]
pub struct Tally {
    /// Sequences that agreed to their end.
    pub complete: u64,
    /// Sequences that agreed up to a tie that cannot be settled from outside.
    pub ended_at_tie: u64,
    /// Sequences that the machine held up for longer than their rate-limit window.
    pub stalled: u64,
    pub calls: u64,
    pub callbacks: u64,
    pub armed_timers: u64,
    /// By the subject. libsystemd leaks one now and then.
    pub leaked_descriptors: usize,
}

impl Tally {
    fn count(&mut self, agreed: &[Entry]) {
        for entry in agreed {
            match entry {
                Entry::Call(_) => self.calls += 1,
                Entry::Enter(..) => self.callbacks += 1,
                Entry::Asleep(timers) => self.armed_timers += timers.len() as u64,
                _ => {}
            }
        }
    }
}

pub struct Difference {
    seed: u64,
    profile: Profile,
    agreed: Vec<Entry>,
    pub expected: Option<Entry>,
    pub found: Option<Entry>,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:?}", self.profile)?;
        let mut last = None;
        for entry in &self.agreed {
            match entry {
                Entry::Returned(results, _) => writeln!(f, "    = {results:?}")?,
                Entry::Enter(id, callback, _) => writeln!(f, "Enter({id}, {callback:?})")?,
                other => writeln!(f, "{other:?}")?,
            }
            last = entry.snapshot().or(last);
        }
        writeln!(f, "before:   {last:?}")?;
        writeln!(f, "expected: {:?}\nfound:    {:?}", self.expected, self.found)?;
        write!(f, "repeat with SDEV_SEED={} SDEV_SEQUENCES=1", self.seed)
    }
}

/// Records the sequence of `seed` on `reference` and replays it on `subject`.
pub fn compare(
    reference: Library,
    subject: Library,
    seed: u64,
    tally: &mut Tally,
) -> Result<(), Box<Difference>> {
    let _watch = crash::Watch::new(seed);
    let mut rng = fastrand::Rng::with_seed(seed);
    let profile = Profile::new(&mut rng);
    let generator = RefCell::new(Generator::new(rng, profile.clone()));
    let recorded = session::run(reference, &profile, Role::Record(generator));
    let script = Rc::new(Script { ties: ties::find(&recorded.trace), trace: recorded.trace });

    // The subject is left alone until it takes another side of a tie. Then it starts over, steered.
    let mut steer_from = usize::MAX;
    loop {
        let role = Role::Replay { script: script.clone(), steer_from };
        let descriptors = open_descriptors();
        let replayed = session::run(subject, &profile, role);
        tally.leaked_descriptors += open_descriptors().saturating_sub(descriptors);
        let mut agreed = replayed.trace;
        let found = agreed.pop_if(|_| replayed.departed);
        let at = agreed.len();
        let tied = || {
            let before = agreed.iter().rev().find_map(Entry::snapshot)?;
            let taken = ties::dispatched(before, found.as_ref()?)?;
            script.ties.get(&at).filter(|tie| tie.rivals.contains(&taken))
        };

        if found.is_none() && at == script.trace.len() {
            tally.complete += 1;
        } else if recorded.stalled || replayed.stalled {
            tally.stalled += 1;
        } else if tied().is_none() {
            let expected = script.trace.get(at).cloned();
            return Err(Box::new(Difference { seed, profile, agreed, expected, found }));
        } else if at < steer_from {
            steer_from = at;
            continue;
        } else {
            tally.ended_at_tie += 1;
        }
        tally.count(&agreed);
        return Ok(());
    }
}
