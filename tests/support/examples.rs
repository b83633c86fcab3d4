//! Finds the programs built from `examples/`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The path of a built example.
///
/// `cargo test` builds the examples, but `cargo test --test NAME` does not, so this builds one
/// that is missing or older than its sources.
#[track_caller]
pub fn example(name: &str) -> PathBuf {
    let test = std::env::current_exe().unwrap();
    let profile = test.ancestors().nth(2).unwrap();
    let program = profile.join("examples").join(name);
    if !is_fresh(&program) {
        build(name, profile);
    }
    program
}

/// With the test's own features and profile, so that only the example is compiled.
#[track_caller]
fn build(name: &str, profile: &Path) {
    let features = [
        ("hyper", cfg!(feature = "hyper")),
        ("netlink", cfg!(feature = "netlink")),
        ("tokio", cfg!(feature = "tokio")),
        ("zbus", cfg!(feature = "zbus")),
    ];
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR")).args(["build", "--offline", "--example", name]);
    cargo.arg("--target-dir").arg(profile.parent().unwrap());
    cargo.args(features.iter().filter(|(_, on)| *on).flat_map(|(name, _)| ["--features", name]));
    if !profile.ends_with("debug") {
        cargo.arg("--profile").arg(profile.file_name().unwrap());
    }
    let output = cargo.output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "cannot build the example {name}:\n{complaints}");
}

fn is_fresh(program: &Path) -> bool {
    let modified = |path: &Path| fs::metadata(path).and_then(|file| file.modified()).ok();
    let Some(built) = modified(program) else {
        return false;
    };
    // Cargo lists the sources there after `cargo build`, as a rule for `make`.
    let rule = fs::read_to_string(program.with_extension("d")).unwrap_or_default();
    let sources = rule.split_whitespace().skip(1).map(Path::new);
    sources.filter_map(modified).all(|edited| edited <= built)
}
