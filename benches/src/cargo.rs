//! Builds the contestants, and knows where they end up.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::catalogue::{Contest, Work};

/// A cargo command in this workspace, whichever directory the benchmark was started from.
pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.current_dir(env!("CARGO_MANIFEST_DIR")).args(arguments);
    command
}

pub fn target_dir() -> PathBuf {
    let program = env::current_exe().expect("find this program");
    let directory = program.ancestors().nth(2).map(Path::to_owned);
    directory.expect("this program is in TARGET/PROFILE")
}

pub fn program(name: &str) -> PathBuf {
    target_dir().join("release").join(name)
}

pub fn c_library() -> PathBuf {
    target_dir().join("capi/release/libsdev_event.so")
}

/// Builds what these contests need, so that no compiler runs during a measurement.
pub fn build_contestants(contests: &[Contest]) -> Result<(), String> {
    let mut programs = Vec::new();
    let (mut needs_c_library, mut needs_hosting) = (false, false);
    for contest in contests {
        for &contestant in &contest.contestants {
            match contest.work {
                Work::Job(workload) => {
                    programs.push(contestant.program(workload));
                    needs_c_library |= contestant.uses_c_library(workload);
                }
                Work::Http => programs.push(crate::http::server(contestant)),
                Work::HostedHttp(_) | Work::HostedUrgent => needs_hosting = true,
                Work::Build(_) => {}
            }
        }
    }
    if !programs.is_empty() {
        // Always the same packages, so that cargo always picks the same features.
        let mut build = command(&["build", "--release", "-p", "peers", "-p", "with-sdev"]);
        build.args(programs.iter().flat_map(|program| ["--bin", program]));
        run(build.arg("--target-dir").arg(target_dir()))?;
    }
    if needs_hosting {
        // Apart, so that the other programs get sdev without the feature `tokio`.
        run(command(&["build", "--release", "-p", "hosting", "--target-dir"]).arg(target_dir()))?;
    }
    if needs_c_library {
        // From sdev's own workspace, so that it is the library that users get.
        let mut build = command(&["build", "--release", "-p", "sdev-capi"]);
        build.args(["--manifest-path", "../Cargo.toml"]);
        run(build.arg("--target-dir").arg(target_dir().join("capi")))?;
    }
    Ok(())
}

fn run(command: &mut Command) -> Result<(), String> {
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(format!("the contestants did not build: cargo ended with {status}")),
        Err(error) => Err(format!("cannot start cargo: {error}")),
    }
}

/// The version of a crate that the contestants are built with.
pub fn version(name: &str) -> Option<&'static str> {
    let heading = format!("name = \"{name}\"\nversion = \"");
    let (_, rest) = include_str!("../Cargo.lock").split_once(&heading)?;
    rest.split('"').next()
}
