//! What sdev aims for, and whether a heat met it.

use std::fmt;

use workloads::median;

use crate::contestant::Contestant;
use crate::rounds::Heat;

#[derive(Clone, Copy)]
pub struct Target {
    pub bound: Bound,
    pub of: Reference,
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    Below(f64),
    AtLeast(f64),
}

/// What sdev's figure is divided by.
#[derive(Clone, Copy)]
pub enum Reference {
    /// The peer with the lowest median.
    BestPeer,
    /// The one of these two with the lower median.
    BetterOf(Contestant, Contestant),
    Peer(Contestant),
    /// The bound is on the figure itself.
    Nothing,
}

pub struct Verdict {
    /// The peer that sdev was held against, and sdev's ratio to it in each round.
    pub ratios: Option<(Contestant, Vec<f64>)>,
    pub met: bool,
}

impl Target {
    /// Gives nothing if sdev or the reference has no figures.
    pub fn judge(self, heat: &Heat, key: &str) -> Option<Verdict> {
        let ours = heat.series(Contestant::Sdev, key)?;
        let best = |peers: Vec<Contestant>| {
            let series = peers.into_iter().filter_map(|peer| Some((peer, heat.series(peer, key)?)));
            series.min_by(|a, b| median(&a.1).total_cmp(&median(&b.1)))
        };
        let (peer, theirs) = match self.of {
            Reference::Nothing => {
                let met = self.bound.admits(median(&ours));
                return Some(Verdict { ratios: None, met });
            }
            Reference::Peer(peer) => (peer, heat.series(peer, key)?),
            Reference::BestPeer => best(heat.peers().collect())?,
            Reference::BetterOf(one, other) => best(vec![one, other])?,
        };
        // Two counts of zero are level.
        let ratio = |(ours, theirs): (f64, f64)| if ours == theirs { 1.0 } else { ours / theirs };
        let ratios: Vec<_> = ours.into_iter().zip(theirs).map(ratio).collect();
        let met = self.bound.admits(median(&ratios));
        Some(Verdict { ratios: Some((peer, ratios)), met })
    }
}

impl Bound {
    fn admits(self, value: f64) -> bool {
        match self {
            Self::AtMost(bound) => value <= bound,
            Self::Below(bound) => value < bound,
            Self::AtLeast(bound) => value >= bound,
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, bound) = match self.bound {
            Bound::AtMost(bound) => ('≤', bound),
            Bound::Below(bound) => ('<', bound),
            Bound::AtLeast(bound) => ('≥', bound),
        };
        write!(out, "{sign} {}", (bound * 1e3).round() / 1e3)?;
        match self.of {
            Reference::BestPeer => write!(out, " × best peer"),
            Reference::BetterOf(one, other) => {
                write!(out, " × better of {} and {}", one.name(), other.name())
            }
            Reference::Peer(peer) => write!(out, " × {}", peer.name()),
            Reference::Nothing => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Bound::{AtLeast, AtMost, Below};
    use super::Reference::{BestPeer, BetterOf, Nothing, Peer};
    use super::*;
    use crate::catalogue;
    use crate::contestant::Absence;
    use crate::contestant::Contestant::{Monoio, Sdev, Smol, Tokio};
    use crate::rounds::Entry;

    /// Judges three rounds in which smol has the best median, though tokio has the best round.
    fn judge(bound: Bound, of: Reference) -> Option<Verdict> {
        let entry = |contestant, times: [f64; 3]| Entry {
            contestant,
            rounds: Ok(times.map(|time| [("time".into(), time)].into()).into()),
        };
        let entries = vec![
            entry(Sdev, [10.0, 20.0, 60.0]),
            entry(Tokio, [5.0, 80.0, 120.0]),
            entry(Smol, [20.0, 20.0, 30.0]),
            Entry { contestant: Monoio, rounds: Err(Absence::CannotRun("no io_uring".into())) },
        ];
        let contest = &catalogue::all()[0];
        Target { bound, of }.judge(&Heat { contest, size: 1, entries }, "time")
    }

    #[test]
    fn ratios_pair_each_round_with_the_peer_that_has_the_best_median() {
        let verdict = judge(AtMost(1.0), BestPeer).unwrap();
        assert_eq!(verdict.ratios, Some((Smol, vec![0.5, 1.0, 2.0])));
    }

    #[test]
    fn the_better_of_two_leaves_the_other_peers_out() {
        let verdict = judge(AtMost(1.0), BetterOf(Tokio, Monoio)).unwrap();
        assert_eq!(verdict.ratios, Some((Tokio, vec![2.0, 0.25, 0.5])));
    }

    #[test]
    fn the_median_decides_whether_a_target_is_met() {
        let met = |bound, of| judge(bound, of).unwrap().met;
        assert!(met(AtMost(1.0), BestPeer));
        assert!(!met(Below(1.0), BestPeer));
        assert!(!met(AtLeast(1.0), Peer(Tokio)));
        assert!(met(AtMost(20.0), Nothing));
        assert!(!met(AtMost(19.0), Nothing));
    }

    #[test]
    fn there_is_no_verdict_against_a_peer_that_cannot_run() {
        assert!(judge(AtMost(1.0), Peer(Monoio)).is_none());
    }
}
