//! Finds the programs built from `examples/`.

use std::fs;
use std::path::{Path, PathBuf};

/// The path of a built example.
///
/// `cargo test` builds the examples, but `cargo test --test NAME` does not, so this refuses one
/// that is missing or older than its sources.
#[track_caller]
pub fn example(name: &str) -> PathBuf {
    let test = std::env::current_exe().unwrap();
    let profile = test.ancestors().nth(2).unwrap();
    let program = profile.join("examples").join(name);
    assert!(
        is_fresh(&program),
        "{} is missing or stale: run `cargo build --all-features --example {name}`",
        program.display()
    );
    program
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
