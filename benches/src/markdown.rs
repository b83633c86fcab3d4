//! The results as Markdown.

use std::fs;

use workloads::median;

use crate::cargo;
use crate::catalogue::{Metric, Unit};
use crate::contestant::{Absence, Contestant};
use crate::rounds::Heat;

/// A cell with no figure.
const BLANK: &str = "–";

/// Takes the heats of each contest.
pub fn report(results: &[Vec<Heat>]) -> String {
    let (series, singles): (Vec<_>, Vec<_>) = results.iter().partition(|heats| heats.len() > 1);
    let mut blocks = vec![machine()];
    if !singles.is_empty() {
        blocks.push(comparison(singles.into_iter().flatten()));
    }
    blocks.extend(series.into_iter().map(|heats| growth(heats)));
    let mut notes: Vec<_> = results.iter().flatten().flat_map(absences).collect();
    notes.dedup();
    if !notes.is_empty() {
        blocks.push(notes.concat());
    }
    blocks.join("\n")
}

fn machine() -> String {
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let kernel = kernel.trim().split('-').next().unwrap_or_default();
    let versions: Vec<_> = ["tokio", "smol", "monoio", "calloop", "hyper"]
        .into_iter()
        .filter_map(|name| Some(format!("{name} {}", cargo::version(name)?)))
        .collect();
    format!("{model}, {cores} cores, Linux {kernel}; {}.\n", versions.join(", "))
}

/// One row for each figure, with sdev beside its peers.
fn comparison<'a>(heats: impl Iterator<Item = &'a Heat<'a>>) -> String {
    let heading = ["Workload", "sdev", "Peers", "Ratio", "By round", "Target", "Result"];
    let rows = heats
        .flat_map(|heat| heat.contest.metrics.iter().map(|metric| comparison_row(heat, metric)));
    table(heading.map(String::from).into(), rows)
}

fn comparison_row(heat: &Heat, metric: &Metric) -> Vec<String> {
    let shown = |contestant| Some(quantity(middle(heat, contestant, metric)?, metric.unit));
    let peers: Vec<_> =
        heat.peers().filter_map(|peer| Some(format!("{} {}", peer.name(), shown(peer)?))).collect();
    let verdict = metric.target.and_then(|target| target.judge(heat, metric.key));
    let ratios = verdict.as_ref().and_then(|verdict| verdict.ratios.as_ref());
    let cells = [
        Some(metric.title.into()),
        shown(Contestant::Sdev),
        (!peers.is_empty()).then(|| peers.join(", ")),
        ratios.map(|(peer, ratios)| format!("{} × {}", digits(median(ratios), 3), peer.name())),
        ratios.map(|(_, ratios)| {
            ratios.iter().map(|&value| ratio(value)).collect::<Vec<_>>().join(" ")
        }),
        metric.target.map(|target| target.to_string()),
        verdict.as_ref().map(|verdict| if verdict.met { "met" } else { "**missed**" }.into()),
    ];
    cells.map(|cell| cell.unwrap_or_else(|| BLANK.into())).into()
}

/// One row for each contestant, and one column for each size.
fn growth(heats: &[Heat]) -> String {
    let contest = heats[0].contest;
    let metric = &contest.metrics[0];
    let mut heading = vec![metric.title.to_owned()];
    heading.extend(heats.iter().map(|heat| thousands(heat.size)));
    heading.push("Last over first".into());
    let rows = contest.contestants.iter().map(|&contestant| {
        let values: Vec<_> = heats.iter().map(|heat| middle(heat, contestant, metric)).collect();
        let growth =
            values[0].zip(values[values.len() - 1]).map(|(first, last)| ratio(last / first));
        let shown = values.iter().map(|value| value.map(|value| quantity(value, metric.unit)));
        let cells = shown.chain([growth]).map(|cell| cell.unwrap_or_else(|| BLANK.into()));
        [contestant.name().into()].into_iter().chain(cells).collect()
    });
    table(heading, rows)
}

fn absences(heat: &Heat) -> Vec<String> {
    let contest = heat.contest.name;
    let notes = heat.entries.iter().filter_map(|entry| {
        let name = entry.contestant.name();
        Some(match entry.rounds.as_ref().err()? {
            Absence::CannotRun(reason) => format!("- {name} cannot run `{contest}`: {reason}.\n"),
            Absence::Failed(reason) => format!("- **{name} failed** in `{contest}`: {reason}.\n"),
        })
    });
    notes.collect()
}

fn middle(heat: &Heat, contestant: Contestant, metric: &Metric) -> Option<f64> {
    heat.series(contestant, metric.key).map(|series| median(&series))
}

fn table(heading: Vec<String>, rows: impl Iterator<Item = Vec<String>>) -> String {
    let rule = vec!["---".into(); heading.len()];
    let rows = [heading, rule].into_iter().chain(rows);
    rows.map(|cells| format!("| {} |\n", cells.join(" | "))).collect()
}

fn quantity(mut value: f64, unit: Unit) -> String {
    let names = match unit {
        Unit::Nanoseconds => ["ns", "µs", "ms", "s"],
        Unit::Bytes => ["B", "kB", "MB", "GB"],
        Unit::Number if value.fract() == 0.0 || value >= 1e3 => {
            return thousands(value.round() as usize);
        }
        Unit::Number => return digits(value, 3),
    };
    let mut scale = 0;
    while value.abs() >= 1e3 && scale + 1 < names.len() {
        value /= 1e3;
        scale += 1;
    }
    format!("{} {}", digits(value, 3), names[scale])
}

pub fn ratio(value: f64) -> String {
    digits(value, if value < 1.0 { 2 } else { 3 })
}

/// A number with `count` significant digits, or more if it has more before the point.
fn digits(value: f64, count: i32) -> String {
    let magnitude = if value.is_normal() { value.abs().log10().floor() as i32 } else { 0 };
    let decimals = (count - 1 - magnitude).max(0) as usize;
    format!("{value:.decimals$}")
}

fn thousands(number: usize) -> String {
    match number / 1000 {
        0 => number.to_string(),
        rest => format!("{},{:03}", thousands(rest), number % 1000),
    }
}
