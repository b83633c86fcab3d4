//! What a child is started with.

use std::process::Stdio;

use sdev::process::Command;

use crate::shell;
use crate::support::single_threaded;

#[sdev::test]
async fn the_builder_methods_reach_the_child() {
    let script = r#"echo "$0 $A $B ${C-unset} ${HOME-unset} $(pwd)"; kill -0 -$$"#;
    let mut command = Command::new("/bin/sh");
    command.arg0("named").arg("-c").arg(script).current_dir("/").process_group(0);
    command.env_clear().env("A", "1").envs([("B", "2"), ("C", "3")]).env_remove("C");
    let output = command.output().await.unwrap();
    assert_eq!(output.stdout, b"named 1 2 unset unset /\n");
    assert!(output.status.success(), "{output:?}");
    assert_eq!(command.as_std().get_program(), "/bin/sh");
}

#[sdev::test]
async fn a_program_that_cannot_be_started_gives_the_errno() {
    let missing = Command::new("/no/such/program").status().await;
    assert_eq!(missing.unwrap_err().raw_os_error(), Some(libc::ENOENT));
    let directory = Command::new("/").output().await;
    assert_eq!(directory.unwrap_err().raw_os_error(), Some(libc::EACCES));
}

#[sdev::test]
async fn output_respects_streams_that_are_set() {
    let mut command = shell("cat; echo out; echo err >&2");
    let output = command.stderr(Stdio::null()).output().await.unwrap();
    assert_eq!((&*output.stdout, &*output.stderr), (&b"out\n"[..], &b""[..]));
}

#[sdev::test]
async fn output_leaves_the_command_as_it_was() {
    let mut command = Command::from(std::process::Command::new("true"));
    assert!(command.output().await.unwrap().status.success());
    let mut child = command.spawn().unwrap();
    assert!(child.stdout.is_none() && child.stderr.is_none());
    assert!(child.wait().await.unwrap().success());
}

#[test]
fn the_service_managers_variables_are_withheld_unless_asked_for() {
    single_threaded(|| {
        let withheld = [
            "NOTIFY_SOCKET",
            "WATCHDOG_USEC",
            "WATCHDOG_PID",
            "LISTEN_FDS",
            "LISTEN_PID",
            "LISTEN_FDNAMES",
        ];
        for name in withheld.into_iter().chain(["LISTEN_ADDRESS"]) {
            // SAFETY: the process has no other thread.
            unsafe { std::env::set_var(name, "1") };
        }
        let seen = |command: &mut Command| sdev::block_on(command.output()).unwrap().stdout;
        let script = "env | grep -E '^(NOTIFY|WATCHDOG|LISTEN)_' | sort";
        assert_eq!(seen(&mut shell(script)), b"LISTEN_ADDRESS=1\n");
        let asked = seen(shell(script).env("NOTIFY_SOCKET", "2"));
        assert_eq!(asked, b"LISTEN_ADDRESS=1\nNOTIFY_SOCKET=2\n");
        assert!(withheld.iter().all(|name| std::env::var_os(name).is_some()));
    });
}

#[test]
fn a_child_sees_none_of_the_runtimes_descriptors() {
    single_threaded(|| {
        let list = || Command::new("ls").arg("/proc/self/fd").output();
        let before = std::process::Command::new("ls").arg("/proc/self/fd").output();
        sdev::block_on(async {
            let _signals = sdev::signal::Signals::new([sdev::signal::Signal::TERM]).unwrap();
            let _sibling = crate::sleeper().stdin(Stdio::piped()).spawn().unwrap();
            sdev::time::sleep(std::time::Duration::from_millis(1)).await;
            assert_eq!(list().await.unwrap(), before.unwrap());
        });
    });
}

#[sdev::test]
async fn output_keeps_the_input_that_was_set_through_std() {
    let input = || {
        let (reader, mut writer) = std::io::pipe().unwrap();
        std::io::Write::write_all(&mut writer, b"kept").unwrap();
        reader
    };
    let mut std = std::process::Command::new("cat");
    std.stdin(input());
    let mut borrowed = Command::new("cat");
    borrowed.as_std_mut().stdin(input());
    for mut command in [Command::from(std), borrowed] {
        assert_eq!(command.output().await.unwrap().stdout, b"kept");
    }
}
