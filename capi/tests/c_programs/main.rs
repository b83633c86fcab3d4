//! Installs the library in a temporary prefix, and builds and runs C programs against it.
//!
//! A program that needs nothing newer than systemd 252 also runs on the system's libsystemd, which shows
//! that what it expects is sd-event's behaviour and not merely ours.

#[path = "../support/mod.rs"]
mod support;

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

fn in_package(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {}\n{errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

fn succeeds(program: &str, arguments: &[&str]) -> bool {
    let output = Command::new(program).args(arguments).output();
    output.is_ok_and(|output| output.status.success())
}

fn have_tools(tools: &[&str]) -> bool {
    let missing = tools.iter().find(|tool| !succeeds(tool, &["--version"]));
    missing.inspect(|tool| support::skip(&format!("{tool} is missing"))).is_none()
}

fn have_libsystemd() -> bool {
    let found = succeeds("pkg-config", &["--exists", "libsystemd >= 252"]);
    if !found {
        support::skip("the development files of libsystemd 252 or later are missing");
    }
    found
}

struct Prefix(TempDir);

impl Prefix {
    fn install() -> Option<Self> {
        if !have_tools(&["cc", "pkg-config"]) {
            return None;
        }
        let prefix = Self(TempDir::new().unwrap());
        fs::create_dir_all(prefix.path("lib/pkgconfig")).unwrap();
        symlink(in_package("include"), prefix.path("include")).unwrap();
        symlink(library(), prefix.path("lib/libsdev_event.so")).unwrap();
        let description = prefix.path("lib/pkgconfig/sdev-event.pc");
        fs::copy(in_package("sdev-event.pc"), description).unwrap();
        Some(prefix)
    }

    fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    fn pkg_config(&self, arguments: &[&str]) -> Vec<String> {
        let mut command = Command::new("pkg-config");
        command.env("PKG_CONFIG_PATH", self.path("lib/pkgconfig"));
        let flags = output(command.args(arguments));
        flags.split_whitespace().map(String::from).collect()
    }

    /// Always with our header, but linked to the pkg-config `packages`.
    fn build_and_run(&self, source: &str, packages: &[&str]) {
        output(
            Command::new("cc")
                .args(["-Wall", "-Werror", "-pthread", "-o"])
                .args([self.path("program"), in_package(source)])
                .args(self.pkg_config(&["--cflags", "sdev-event"]))
                .args(self.pkg_config(&[&["--libs"], packages].concat()))
                .arg("-ldl"),
        );
        let unchecked = output(
            Command::new(self.path("program"))
                .current_dir(self.0.path())
                .env_clear()
                .env("LD_LIBRARY_PATH", self.path("lib")),
        );
        // Pressure depends on the kernel and on the user, which CI cannot install.
        for line in unchecked.lines() {
            support::report(&format!("SKIPPED in part: {line}"));
        }
    }
}

fn library() -> PathBuf {
    support::library_dir().join("libsdev_event.so")
}

fn passes_on_both_libraries(source: &str) {
    let Some(prefix) = Prefix::install() else { return };
    prefix.build_and_run(source, &["sdev-event"]);
    if have_libsystemd() {
        prefix.build_and_run(source, &["libsystemd"]);
    }
}

#[test]
fn references_and_ownership() {
    passes_on_both_libraries("tests/c_programs/references.c");
}

#[test]
fn default_loop_threads_and_forks() {
    passes_on_both_libraries("tests/c_programs/default_loop.c");
}

#[test]
fn handlers_and_bad_arguments() {
    passes_on_both_libraries("tests/c_programs/handlers.c");
}

#[test]
fn polling_beside_a_backlog() {
    passes_on_both_libraries("tests/c_programs/polling.c");
}

#[test]
fn functions_and_behaviour_of_recent_releases() {
    if let Some(prefix) = Prefix::install() {
        prefix.build_and_run("tests/c_programs/recent.c", &["sdev-event"]);
    }
}

#[test]
fn sd_bus_runs_on_the_loop() {
    if let Some(prefix) = Prefix::install().filter(|_| have_libsystemd()) {
        prefix.build_and_run("tests/c_programs/bus.c", &["sdev-event", "libsystemd"]);
    }
}

#[test]
fn pkg_config_knows_the_version() {
    if let Some(prefix) = Prefix::install() {
        let version = prefix.pkg_config(&["--modversion", "sdev-event"]);
        assert_eq!(version, [env!("CARGO_PKG_VERSION")]);
    }
}

/// The compiler refuses two declarations of a function that differ.
#[test]
fn the_header_agrees_with_that_of_libsystemd_in_c_and_cpp() {
    if !have_tools(&["cc", "c++", "pkg-config"]) || !have_libsystemd() {
        return;
    }
    let (ours, theirs) = (in_package("include/sdev-event.h"), "systemd/sd-bus.h".into());
    for (compiler, language) in [("cc", "c"), ("c++", "c++")] {
        for [first, second] in [[&ours, &theirs], [&theirs, &ours]] {
            let mut command = Command::new(compiler);
            command.args(["-Wall", "-Wextra", "-Werror", "-fsyntax-only", "-x", language]);
            command.arg("-include").arg(first).arg("-include").arg(second);
            output(command.arg("/dev/null"));
        }
    }
}

fn declared_functions() -> BTreeSet<String> {
    let header = fs::read_to_string(in_package("include/sdev-event.h")).unwrap();
    let returns = ["int ", "void *", "sd_event *", "sd_event_source *"];
    let declarations =
        header.lines().filter_map(|line| returns.iter().find_map(|r| line.strip_prefix(r)));
    declarations.map(|rest| rest.split('(').next().unwrap().into()).collect()
}

#[test]
fn the_library_exports_the_ninety_functions_of_the_header_without_versions() {
    if !have_tools(&["nm", "readelf"]) {
        return;
    }
    // nm would print a version after an `@`.
    let symbols = output(Command::new("nm").args(["-DP", "--defined-only"]).arg(library()));
    let names = symbols.lines().map(|line| line.split(' ').next().unwrap().into());
    assert_eq!(names.collect::<BTreeSet<String>>(), declared_functions());
    assert_eq!(declared_functions().len(), 90);

    let dynamic = output(Command::new("readelf").arg("--dynamic").arg(library()));
    assert!(dynamic.contains("libc.so") && !dynamic.contains("systemd"), "{dynamic}");
}

#[test]
fn the_manual_maps_every_function() {
    let manual = fs::read_to_string(in_package("../docs/sd-event.md")).unwrap();
    for function in declared_functions() {
        assert!(manual.contains(&format!("`{function}`")), "{function} is missing");
    }
}
