//! The command line.

use std::path::PathBuf;

use crate::catalogue::{self, Contest, Group};
use crate::contestant::Contestant;

const DEFAULT_ROUNDS: usize = 7;

pub struct Options {
    pub contests: Vec<Contest>,
    pub rounds: usize,
    /// How long a timed workload is measured, if not for its usual time.
    pub millis: Option<usize>,
    pub chart: PathBuf,
}

impl Options {
    pub fn parse(mut args: impl Iterator<Item = String>) -> Result<Self, String> {
        let mut names = Vec::new();
        let mut only = None;
        let mut rounds = DEFAULT_ROUNDS;
        let mut millis = None;
        let mut chart = crate::cargo::target_dir().join("ratios.svg");
        while let Some(argument) = args.next() {
            match argument.as_str() {
                "--rounds" => rounds = number(&argument, args.next())?,
                "--millis" => millis = Some(number(&argument, args.next())?),
                "--chart" => chart = args.next().ok_or("--chart needs a path")?.into(),
                "--only" => only = Some(contestants(&args.next().unwrap_or_default())?),
                "--help" | "-h" => return Err("Compares sdev with its peers.".into()),
                _ => names.push(argument),
            }
        }
        if names.is_empty() {
            names.push(Group::Targets.name().into());
        }
        let mut contests = catalogue::all();
        if let Some(name) =
            names.iter().find(|name| !contests.iter().any(|contest| contest.answers_to(name)))
        {
            return Err(format!("there is no workload or option {name:?}"));
        }
        contests.retain(|contest| names.iter().any(|name| contest.answers_to(name)));
        if let Some(only) = only {
            for contest in &mut contests {
                contest.contestants.retain(|contestant| only.contains(contestant));
            }
            contests.retain(|contest| !contest.contestants.is_empty());
            if contests.is_empty() {
                return Err("none of those contestants does those workloads".into());
            }
        }
        Ok(Self { contests, rounds, millis, chart })
    }
}

fn number(option: &str, value: Option<String>) -> Result<usize, String> {
    let number = value.and_then(|text| text.parse().ok());
    number.filter(|&number| number > 0).ok_or_else(|| format!("{option} needs a number above zero"))
}

fn contestants(list: &str) -> Result<Vec<Contestant>, String> {
    let find = |name| {
        let found = Contestant::ALL.into_iter().find(|contestant| contestant.name() == name);
        found.ok_or_else(|| format!("there is no contestant {name:?}"))
    };
    list.split(',').map(find).collect()
}

pub fn usage() -> String {
    let contests = catalogue::all();
    let mut text = String::from(
        "arguments: [all | GROUP | WORKLOAD]... [--rounds N] [--millis N] [--only CONTESTANT,...] \
         [--chart FILE.svg]\n\
         groups, of which the first is the default, and their workloads:\n",
    );
    for group in [Group::Targets, Group::Services, Group::Files, Group::Scaling, Group::Footprint] {
        let members = contests.iter().filter(|contest| contest.group == group);
        let names: Vec<_> = members.map(|contest| contest.name).collect();
        text += &format!("  {}: {}\n", group.name(), names.join(" "));
    }
    text + "contestants: " + &Contestant::ALL.map(Contestant::name).join(" ")
}
