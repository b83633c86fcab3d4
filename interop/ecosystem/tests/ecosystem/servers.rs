//! Private instances of `dbus-daemon` and PostgreSQL, on Unix sockets in temporary folders.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::support::skip;

/// A child that gets a signal and is waited for when this is dropped.
struct Running(Child, Signal);

impl Drop for Running {
    fn drop(&mut self) {
        kill_process(Pid::from_child(&self.0), self.1).unwrap();
        self.0.wait().unwrap();
    }
}

pub struct Bus {
    process: Running,
    pub address: String,
    pub folder: TempDir,
}

impl Bus {
    /// Gives `None`, and says that the test is skipped, if the program is missing.
    pub fn start() -> Option<Self> {
        Self::listening_at(|folder| format!("unix:path={}/socket", folder.display()))
    }

    pub fn listening_at(address: impl FnOnce(&Path) -> String) -> Option<Self> {
        let folder = TempDir::new().unwrap();
        let configuration = folder.path().join("bus.conf");
        let text = format!(
            r#"<busconfig>
                <listen>{}</listen>
                <allow_anonymous/>
                <policy context="default">
                    <allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/>
                </policy>
            </busconfig>"#,
            address(folder.path())
        );
        fs::write(&configuration, text).unwrap();
        let mut command = Command::new("dbus-daemon");
        command.args(["--nofork", "--print-address", "--config-file"]).arg(configuration);
        command.env("TMPDIR", folder.path());
        let mut process = match command.stdout(Stdio::piped()).spawn() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                skip("dbus-daemon is missing");
                return None;
            }
            started => Running(started.unwrap(), Signal::KILL),
        };
        let mut lines = BufReader::new(process.0.stdout.take().unwrap()).lines();
        let address = lines.next().expect("dbus-daemon did not start").unwrap();
        Some(Self { process, address, folder })
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.0), signal).unwrap();
    }
}

pub struct Postgres {
    _process: Running,
    pub folder: TempDir,
}

impl Postgres {
    pub const USER: &str = "test";

    /// Gives `None`, and says that the test is skipped, if the programs are missing. The server
    /// accepts connections a moment later.
    pub fn start() -> Option<Self> {
        const NOBODY: u32 = 65534;
        let Some(programs) = postgres_programs() else {
            skip("PostgreSQL's server is missing");
            return None;
        };
        let folder = TempDir::new().unwrap();
        // PostgreSQL refuses to run as root.
        let user = geteuid().is_root().then_some(NOBODY);
        std::os::unix::fs::chown(&folder, user, user).unwrap();
        let command = |name| {
            let mut command = Command::new(programs.join(name));
            command.current_dir(&folder).args(["-D", "data"]).env_clear();
            user.inspect(|&id| _ = command.uid(id).gid(id));
            command
        };
        let options = ["--no-sync", "--auth=trust", "--encoding=UTF8", "--username", Self::USER];
        let made = command("initdb").args(options).output().unwrap();
        assert!(made.status.success(), "initdb: {}", String::from_utf8_lossy(&made.stderr));
        let mut server = command("postgres");
        server.args(["-F", "-h", "", "-p", "5432", "-k"]).arg(folder.path());
        // INT is its fast shutdown, which frees its shared memory.
        Some(Self { _process: Running(server.spawn().unwrap(), Signal::INT), folder })
    }
}

/// Debian keeps them off the `PATH`, in a folder for each version.
fn postgres_programs() -> Option<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders = versions.map(|it| it.path().join("bin")).chain(std::env::split_paths(&path));
    folders.find(|folder| folder.join("initdb").exists() && folder.join("postgres").exists())
}
