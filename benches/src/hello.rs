//! What a small program costs to build and to ship.

use std::collections::HashSet;
use std::fs;
use std::time::Instant;

use workloads::cpu_time_of_children;

use crate::cargo;
use crate::contestant::{Absence, Contestant, Figures, output};

pub fn measure(program: &str, contestant: Contestant) -> Result<Figures, Absence> {
    let package = format!("{program}-{}", contestant.name());
    // First, because it also downloads what the build needs.
    let mut tree = cargo::command(&["tree", "-p", &package, "--edges", "no-dev"]);
    let tree = output(tree.args(["--prefix", "none"]))?;
    let dependencies = tree.lines().skip(1).map(|line| line.trim_end_matches(" (*)"));
    let crates = dependencies.collect::<HashSet<_>>().len();

    let directory = cargo::target_dir().join("clean-build");
    if directory.exists() {
        fs::remove_dir_all(&directory)?;
    }
    let mut build = cargo::command(&["build", "--quiet", "--profile", "hello", "-p", &package]);
    // A caching wrapper would make the build other than clean.
    build.env("RUSTC_WRAPPER", "").arg("--target-dir").arg(&directory);
    let (start, cpu_before) = (Instant::now(), cpu_time_of_children());
    output(&mut build)?;
    let (elapsed, cpu) = (start.elapsed(), cpu_time_of_children() - cpu_before);
    let size = fs::metadata(directory.join("hello").join(package))?.len();
    fs::remove_dir_all(&directory)?;

    Ok(Figures::from([
        ("build".into(), elapsed.as_nanos() as f64),
        ("cpu".into(), cpu.as_nanos() as f64),
        ("size".into(), size as f64),
        ("crates".into(), crates as f64),
    ]))
}
