//! Runs the same workloads on sdev and on its peers, prints the comparison as Markdown, and draws it.
//!
//! `docs/performance.md` describes the method.

mod cargo;
mod catalogue;
mod chart;
mod contestant;
mod hello;
mod http;
mod markdown;
mod options;
mod rounds;
mod target;

use std::process::ExitCode;

use crate::options::Options;

fn main() -> ExitCode {
    let options = match Options::parse(std::env::args().skip(1)) {
        Ok(options) => options,
        Err(error) => {
            eprintln!("{error}\n\n{}", options::usage());
            return ExitCode::from(2);
        }
    };
    if let Err(error) = cargo::build_contestants(&options.contests) {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    let results: Vec<_> =
        options.contests.iter().map(|contest| rounds::run(contest, &options)).collect();
    print!("{}", markdown::report(&results));
    let bars = chart::bars(&results);
    if !bars.is_empty() {
        if let Err(error) = std::fs::write(&options.chart, chart::draw(&bars)) {
            eprintln!("cannot write the chart to {}: {error}", options.chart.display());
            return ExitCode::FAILURE;
        }
        eprintln!("The chart is in {}.", options.chart.display());
    }
    // A missed target is a finding. Only a contestant that broke is a failure.
    if results.iter().flatten().any(rounds::Heat::has_failure) {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    }
}
