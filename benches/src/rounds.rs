//! Takes the measurements of a contest, with the contestants in turn.

use std::thread;

use workloads::Workload;

use crate::catalogue::{Contest, Work};
use crate::contestant::{Absence, Contestant, Figures, bounded, figures};
use crate::options::Options;
use crate::{cargo, hello, http};

/// All rounds of a contest at one size.
pub struct Heat<'a> {
    pub contest: &'a Contest,
    pub size: usize,
    pub entries: Vec<Entry>,
}

pub struct Entry {
    pub contestant: Contestant,
    /// The figures of each round. A contestant that gives none once is out of the heat.
    pub rounds: Result<Vec<Figures>, Absence>,
}

/// Gives one heat for each size.
pub fn run<'a>(contest: &'a Contest, options: &Options) -> Vec<Heat<'a>> {
    let mut heats: Vec<_> = contest.sizes.iter().map(|&size| Heat::new(contest, size)).collect();
    eprint!("{} ", contest.name);
    for round in 0..options.rounds.min(contest.most_rounds) {
        for heat in &mut heats {
            heat.run_round(round, options.millis);
        }
        eprint!(".");
    }
    eprintln!();
    heats
}

impl<'a> Heat<'a> {
    fn new(contest: &'a Contest, size: usize) -> Self {
        let enter = |&contestant| Entry { contestant, rounds: Ok(Vec::new()) };
        Self { contest, size, entries: contest.contestants.iter().map(enter).collect() }
    }

    fn run_round(&mut self, round: usize, millis: Option<usize>) {
        let (work, size) = (self.contest.work, self.size);
        let mut order: Vec<_> = self.entries.iter_mut().collect();
        // Nobody is always first, or always last.
        let first = round % order.len();
        order.rotate_left(first);
        thread::scope(|scope| {
            for entry in order {
                if work == Work::Job(Workload::Naps) {
                    // These processes sleep, and are counted rather than timed: they can overlap.
                    scope.spawn(move || entry.measure(work, size, millis));
                } else {
                    entry.measure(work, size, millis);
                }
            }
        });
    }

    /// One figure of one contestant, round by round.
    pub fn series(&self, contestant: Contestant, key: &str) -> Option<Vec<f64>> {
        let entry = self.entries.iter().find(|entry| entry.contestant == contestant)?;
        let rounds = entry.rounds.as_ref().ok()?;
        Some(rounds.iter().map(|figures| figures[key]).collect())
    }

    pub fn peers(&self) -> impl Iterator<Item = Contestant> {
        let contestants = self.contest.contestants.iter().copied();
        contestants.filter(|&contestant| contestant != Contestant::Sdev)
    }

    pub fn has_failure(&self) -> bool {
        self.entries.iter().any(|entry| matches!(entry.rounds, Err(Absence::Failed(_))))
    }
}

impl Entry {
    fn measure(&mut self, work: Work, size: usize, millis: Option<usize>) {
        let Ok(rounds) = &mut self.rounds else { return };
        let result = match work {
            Work::Job(workload) => self.contestant.measure(workload, size, millis),
            Work::Http => http::measure(&http::server(self.contestant), "/", size, millis),
            Work::HostedHttp(path) => {
                http::measure(&http::hosting_program(self.contestant), path, size, millis)
            }
            Work::HostedUrgent => figures(
                bounded(cargo::program(&http::hosting_program(self.contestant))).arg("urgent"),
            ),
            Work::Build(program) => hello::measure(program, self.contestant),
        };
        match result {
            Ok(figures) => rounds.push(figures),
            Err(absence) => self.rounds = Err(absence),
        }
    }
}
