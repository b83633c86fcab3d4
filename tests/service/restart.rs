//! The `restart` example, under a manager with a descriptor store.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::io::fcntl_dupfd_cloexec;
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};

use crate::load::restart_under_load;
use crate::manager::{Manager, unmanaged};
use crate::support::example;

struct Unit {
    manager: Manager,
    program: PathBuf,
    store: Vec<(String, OwnedFd)>,
}

impl Unit {
    fn start(&mut self) -> Child {
        // A manager promises no order.
        fastrand::shuffle(&mut self.store);
        let above_all = 3 + self.store.len() as i32;
        let moved = self.store.iter().map(|(_, fd)| fcntl_dupfd_cloexec(fd, above_all).unwrap());
        let moved: Vec<_> = moved.collect();
        let names: Vec<_> = self.store.iter().map(|(name, _)| name.as_str()).collect();
        let mut command = Command::new("sh");
        command.args(["-c", r#"LISTEN_PID=$$ exec "$0""#]).arg(&self.program).stdout(Stdio::null());
        command.env("LISTEN_FDS", names.len().to_string()).env("LISTEN_FDNAMES", names.join(":"));
        let pass = move || {
            for (fd, number) in moved.iter().zip(3..) {
                // SAFETY: this process is about to exec, and uses none of what it replaces.
                assert_eq!(unsafe { libc::dup2(fd.as_raw_fd(), number) }, number);
            }
            Ok(())
        };
        // SAFETY: `pass` only makes system calls.
        let child = unsafe { command.pre_exec(pass) }.spawn().unwrap();
        self.serve_until("READY=1");
        child
    }

    fn stop(&mut self, mut child: Child) {
        kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
        self.serve_until("BARRIER=1");
        assert!(child.wait().unwrap().success());
        assert_eq!(self.manager.drain(), [""; 0]);
    }

    fn serve_until(&mut self, last: &str) {
        loop {
            let (text, fds) = self.manager.next_with_fds();
            let name = || text.lines().find_map(|line| line.strip_prefix("FDNAME=")).unwrap();
            match text.lines().next().unwrap() {
                "FDSTORE=1" => self.store.extend(fds.into_iter().map(|fd| (name().into(), fd))),
                "FDSTOREREMOVE=1" => self.store.retain(|(stored, _)| stored != name()),
                field if field == last => return,
                field => assert_eq!(field, "STOPPING=1"),
            }
        }
    }
}

#[test]
fn restarted_under_load_it_loses_no_request() {
    unmanaged(|| {
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
        let manager = Manager::new().in_charge();
        let mut unit = Unit { manager, program: example("restart"), store: Vec::new() };
        let mut child = Some(unit.start());
        let listener = std::net::TcpListener::from(unit.store[0].1.try_clone().unwrap());
        let address = listener.local_addr().unwrap();
        drop(listener);

        let answers = restart_under_load(address, 900, 5, || {
            unit.stop(child.take().unwrap());
            assert!(unit.store.len() > 900);
            child = Some(unit.start());
            assert_eq!(unit.store.len(), 1);
        });
        println!("{answers} answers");
        unit.stop(child.unwrap());
    });
}
