//! Describes and starts a child.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{ExitStatus, Output, Stdio};
use std::{env, io, process};

use super::Child;
use super::parent_death::ParentDeath;
use crate::signal::Signal;

/// What the service manager tells this process alone. A child that saw these could speak in the
/// service's name, or take descriptors that it does not have for its own.
const SERVICE_VARIABLES: [&str; 7] = [
    "NOTIFY_SOCKET",
    "WATCHDOG_USEC",
    "WATCHDOG_PID",
    "LISTEN_FDS",
    "LISTEN_FDNAMES",
    "LISTEN_PID",
    "LISTEN_PIDFDID",
];

/// Builds and starts a child process, as [`std::process::Command`] does.
///
/// The child does not inherit the service manager's variables: `NOTIFY_SOCKET`, `WATCHDOG_USEC`,
/// `WATCHDOG_PID`, `LISTEN_FDS`, `LISTEN_FDNAMES`, `LISTEN_PID` and `LISTEN_PIDFDID`. To pass one
/// on, set it with [`env`](Self::env).
///
/// ```
/// use sdev::process::Command;
///
/// # sdev::block_on(async {
/// let output = Command::new("echo").arg("hello").output().await?;
/// assert!(output.status.success());
/// assert_eq!(output.stdout, b"hello\n");
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Debug)]
pub struct Command {
    std: process::Command,
    kill_on_drop: bool,
    parent_death: Option<ParentDeath>,
    // `output` has defaults of its own, and std does not tell which streams are set.
    stdin_is_set: bool,
    stdout_is_set: bool,
    stderr_is_set: bool,
}

impl Command {
    /// A command that runs `program`, which is looked up in `PATH` unless it has a slash.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        Self { stdin_is_set: false, ..process::Command::new(program).into() }
    }

    /// Adds an argument.
    pub fn arg(&mut self, arg: impl AsRef<OsStr>) -> &mut Self {
        self.std.arg(arg);
        self
    }

    /// Adds several arguments.
    pub fn args<I, S>(&mut self, args: I) -> &mut Self
    where
        I: IntoIterator<Item = S>,
        S: AsRef<OsStr>,
    {
        self.std.args(args);
        self
    }

    /// Sets the name that the program sees as its own.
    pub fn arg0(&mut self, name: impl AsRef<OsStr>) -> &mut Self {
        self.std.arg0(name);
        self
    }

    /// Sets an environment variable.
    pub fn env(&mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> &mut Self {
        self.std.env(name, value);
        self
    }

    /// Sets several environment variables.
    pub fn envs<I, K, V>(&mut self, variables: I) -> &mut Self
    where
        I: IntoIterator<Item = (K, V)>,
        K: AsRef<OsStr>,
        V: AsRef<OsStr>,
    {
        self.std.envs(variables);
        self
    }

    /// Keeps an environment variable from the child.
    pub fn env_remove(&mut self, name: impl AsRef<OsStr>) -> &mut Self {
        self.std.env_remove(name);
        self
    }

    /// Gives the child only the environment variables that are set after this call.
    pub fn env_clear(&mut self) -> &mut Self {
        self.std.env_clear();
        self
    }

    /// Sets the child's working directory.
    pub fn current_dir(&mut self, directory: impl AsRef<Path>) -> &mut Self {
        self.std.current_dir(directory);
        self
    }

    /// Sets the child's standard input. [`Stdio::piped`] gives [`Child::stdin`].
    pub fn stdin(&mut self, stream: impl Into<Stdio>) -> &mut Self {
        self.std.stdin(stream);
        self.stdin_is_set = true;
        self
    }

    /// Sets the child's standard output. [`Stdio::piped`] gives [`Child::stdout`].
    pub fn stdout(&mut self, stream: impl Into<Stdio>) -> &mut Self {
        self.std.stdout(stream);
        self.stdout_is_set = true;
        self
    }

    /// Sets the child's standard error. [`Stdio::piped`] gives [`Child::stderr`].
    pub fn stderr(&mut self, stream: impl Into<Stdio>) -> &mut Self {
        self.std.stderr(stream);
        self.stderr_is_set = true;
        self
    }

    /// Sets the child's user id.
    pub fn uid(&mut self, id: u32) -> &mut Self {
        self.std.uid(id);
        self
    }

    /// Sets the child's group id.
    pub fn gid(&mut self, id: u32) -> &mut Self {
        self.std.gid(id);
        self
    }

    /// Puts the child in a process group. Zero makes it the leader of a new one.
    pub fn process_group(&mut self, group: i32) -> &mut Self {
        self.std.process_group(group);
        self
    }

    /// Runs `hook` in the child, between `fork` and `exec`.
    ///
    /// # Safety
    ///
    /// As for [`CommandExt::pre_exec`]: the hook may do only what is safe in a signal handler.
    #[allow(unsafe_code, reason = "passes on std's unsafe method")]
    pub unsafe fn pre_exec<F>(&mut self, hook: F) -> &mut Self
    where
        F: FnMut() -> io::Result<()> + Send + Sync + 'static,
    {
        self.parent_death.iter_mut().for_each(ParentDeath::before_lending);
        // SAFETY: the caller makes the same promise.
        unsafe { self.std.pre_exec(hook) };
        self
    }

    /// Whether dropping the [`Child`] kills the process. By default it goes on running.
    pub fn kill_on_drop(&mut self, kill: bool) -> &mut Self {
        self.kill_on_drop = kill;
        self
    }

    /// Has the kernel send the child `signal` when this process ends, in whatever way.
    ///
    /// The child starts with that signal neither ignored nor blocked. If this process dies while
    /// the child is being started, the child ends without running the program. The kernel forgets
    /// the request if the program is set-user-ID or changes its user, and the child's own children
    /// do not inherit it.
    ///
    /// To the kernel, the parent is the thread that started the child. So on any thread but the
    /// main one, which might end early, [`spawn`](Self::spawn) starts the child from a new thread
    /// that sleeps for as long as the child runs.
    ///
    /// ```
    /// use sdev::process::Command;
    /// use sdev::signal::Signal;
    ///
    /// let helper = Command::new("sleep").arg("60").parent_death_signal(Signal::TERM).spawn()?;
    /// # std::io::Result::Ok(())
    /// ```
    #[doc(alias = "PR_SET_PDEATHSIG")]
    pub fn parent_death_signal(&mut self, signal: Signal) -> &mut Self {
        match &mut self.parent_death {
            Some(earlier) => earlier.set_signal(signal),
            None => self.parent_death = Some(ParentDeath::new(&mut self.std, signal)),
        }
        self
    }

    /// The command as std has it, to read its program, arguments, environment and directory.
    pub fn as_std(&self) -> &process::Command {
        &self.std
    }

    /// The command as std has it, for a setting that has no method here. [`output`](Self::output)
    /// then treats the streams as it does after [`from`](Self::from).
    pub fn as_std_mut(&mut self) -> &mut process::Command {
        self.stdin_is_set = true;
        self.parent_death.iter_mut().for_each(ParentDeath::before_lending);
        &mut self.std
    }

    /// Starts the child, which inherits the standard streams that are not set.
    ///
    /// Like std's, this blocks until the kernel has loaded the program.
    ///
    /// # Errors
    ///
    /// Std's error if the program cannot be started. If it starts but cannot be watched, for want
    /// of a descriptor, it is killed and reaped, and the error says why.
    pub fn spawn(&mut self) -> io::Result<Child> {
        self.withhold_service_variables();
        let mut child = Child::watch(match &mut self.parent_death {
            Some(parent_death) => parent_death.spawn(&mut self.std)?,
            None => self.std.spawn()?,
        })?;
        child.set_kill_on_drop(self.kill_on_drop);
        Ok(child)
    }

    /// Starts the child at once, and gives a future of its exit status. Pipes to it are closed.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the [`Child`].
    ///
    /// # Errors
    ///
    /// Those of [`spawn`](Self::spawn) and [`Child::wait`].
    pub fn status(&mut self) -> impl Future<Output = io::Result<ExitStatus>> + use<> {
        let child = self.spawn();
        async {
            let mut child = child?;
            (child.stdout, child.stderr) = (None, None);
            child.wait().await
        }
    }

    /// Starts the child at once, and gives a future of its exit status and all that it prints.
    ///
    /// Unless they are set, standard output and error are captured and standard input is empty.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the [`Child`] and what was read.
    ///
    /// # Errors
    ///
    /// Those of [`spawn`](Self::spawn) and [`Child::wait_with_output`].
    pub fn output(&mut self) -> impl Future<Output = io::Result<Output>> + use<> {
        self.set_default_streams(Stdio::null, Stdio::piped);
        let child = self.spawn();
        self.set_default_streams(Stdio::inherit, Stdio::inherit);
        async { child?.wait_with_output().await }
    }

    fn set_default_streams(&mut self, input: fn() -> Stdio, output: fn() -> Stdio) {
        if !self.stdin_is_set {
            self.std.stdin(input());
        }
        if !self.stdout_is_set {
            self.std.stdout(output());
        }
        if !self.stderr_is_set {
            self.std.stderr(output());
        }
    }

    fn withhold_service_variables(&mut self) {
        for name in SERVICE_VARIABLES {
            // Any change makes std copy the whole environment, so make none without need.
            if env::var_os(name).is_some() && self.std.get_envs().all(|(set, _)| set != name) {
                self.std.env_remove(name);
            }
        }
    }
}

/// Std does not tell which standard streams were set. So [`Command::output`] leaves standard input
/// as it is, inherited by default, and replaces standard output and error unless they are set again
/// after the conversion.
impl From<process::Command> for Command {
    fn from(std: process::Command) -> Self {
        Self {
            std,
            kill_on_drop: false,
            parent_death: None,
            stdin_is_set: true,
            stdout_is_set: false,
            stderr_is_set: false,
        }
    }
}
