//! The standard streams on every kind of file, and with each of the kernel's aids taken away.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::ptr;

use futures::{AsyncReadExt, AsyncWriteExt};
use rustix::fs::fcntl_getfl;
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
use sdev::io::{stderr, stdin, stdout};
use sdev::time::timeout;

use crate::MOMENT;
use crate::support::{fail_system_call, fork, isolated, threads};

#[derive(Clone, Copy, PartialEq)]
enum Aids {
    All,
    NoProc,
    /// Nor `RWF_NOWAIT`.
    None,
}

impl Aids {
    /// Runs `body` in a process of its own for each. It is to call `restrict`.
    fn each(body: fn(Self)) {
        for aids in [Self::All, Self::NoProc, Self::None] {
            isolated(|| body(aids));
        }
    }

    fn restrict(self) {
        if self != Self::All {
            fail_system_call(libc::SYS_openat, libc::ENOENT);
        }
        if self == Self::None {
            fail_system_call(libc::SYS_preadv2, libc::EOPNOTSUPP);
            fail_system_call(libc::SYS_pwritev2, libc::EOPNOTSUPP);
        }
    }
}

/// The end that a program gets, and the end that its user holds.
type Ends = (File, File);

fn ends(program: impl Into<OwnedFd>, user: impl Into<OwnedFd>) -> Ends {
    (program.into().into(), user.into().into())
}

fn terminal() -> Ends {
    let (mut user, mut program) = (0, 0);
    // SAFETY: the two numbers are live, and the rest may be null.
    let result = unsafe {
        libc::openpty(&mut user, &mut program, ptr::null_mut(), ptr::null(), ptr::null())
    };
    assert_eq!(result, 0);
    // SAFETY: `openpty` has just opened it for us.
    let own = |fd| unsafe { File::from_raw_fd(fd) };
    (own(program), own(user))
}

fn socket() -> Ends {
    UnixStream::pair().map(|(program, user)| ends(program, user)).unwrap()
}

fn input_pipe() -> Ends {
    std::io::pipe().map(|(reader, writer)| ends(reader, writer)).unwrap()
}

fn output_pipe() -> Ends {
    std::io::pipe().map(|(reader, writer)| ends(writer, reader)).unwrap()
}

/// Runs `body` with `file` as standard output, and checks that its flags stay as they are.
fn with_stdout(file: &File, body: impl Future<Output = ()>) {
    let original = std::io::stdout().as_fd().try_clone_to_owned().unwrap();
    let flags = fcntl_getfl(file).unwrap();
    dup2_stdout(file).unwrap();
    sdev::block_on(body);
    dup2_stdout(original).unwrap();
    assert_eq!(fcntl_getfl(file).unwrap(), flags);
}

#[test]
fn a_silent_input_times_out_and_then_gives_everything_with_its_flags_unchanged() {
    Aids::each(|aids| {
        let inputs = [input_pipe(), socket(), terminal()];
        aids.restrict();
        for (program, mut user) in inputs {
            let flags = fcntl_getfl(&program).unwrap();
            dup2_stdin(&program).unwrap();
            sdev::block_on(async {
                let (mut first, mut line) = (stdin(), [0; 5]);
                assert!(timeout(MOMENT, first.read(&mut line)).await.is_err());
                assert!(timeout(MOMENT, stdin().read(&mut line)).await.is_err());
                assert_eq!(fcntl_getfl(&program).unwrap(), flags);
                let typist = sdev::spawn(async move { user.write_all(b"line\n").map(|()| user) });
                first.read_exact(&mut line[..2]).await.unwrap();
                drop(first);
                stdin().read_exact(&mut line[2..]).await.unwrap();
                assert_eq!(&line, b"line\n");
                typist.await.unwrap().unwrap();
            });
        }
    });
}

#[test]
fn a_terminal_that_input_and_output_share_with_the_parent_never_changes_its_flags() {
    Aids::each(|aids| {
        let (shared, mut user) = terminal();
        let flags = fcntl_getfl(&shared).unwrap();
        aids.restrict();
        dup2_stdin(&shared).unwrap();
        with_stdout(&shared, async {
            let (mut input, mut output, mut line) = (stdin(), stdout(), [0; 4]);
            let mut read = input.read_exact(&mut line);
            assert!(timeout(MOMENT, &mut read).await.is_err());
            output.write_all(b"? ").await.unwrap();
            assert_eq!(fcntl_getfl(&shared).unwrap(), flags);
            user.write_all(b"yes\n").unwrap();
            read.await.unwrap();
            assert_eq!((&line, fcntl_getfl(&shared).unwrap()), (b"yes\n", flags));
        });
    });
}

#[test]
fn every_kind_of_input_ends() {
    Aids::each(|aids| {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"skipped text").unwrap();
        file.seek(SeekFrom::Start(8)).unwrap();
        let (null, (terminal, mut typist)) = (File::open("/dev/null").unwrap(), terminal());
        typist.write_all(b"text\x04\x04").unwrap();
        let [pipe, socket] = [input_pipe(), socket()].map(|(program, mut user)| {
            user.write_all(b"text").unwrap();
            program
        });
        aids.restrict();
        for (input, expected) in
            [(file, "text"), (null, ""), (terminal, "text"), (pipe, "text"), (socket, "text")]
        {
            dup2_stdin(input).unwrap();
            let mut text = String::new();
            sdev::block_on(stdin().read_to_string(&mut text)).unwrap();
            assert_eq!(text, expected);
        }
    });
}

#[test]
fn a_full_output_leaves_the_loop_running_and_loses_nothing() {
    Aids::each(|aids| {
        let mut outputs = vec![output_pipe(), socket()];
        outputs.extend((aids == Aids::All).then(terminal));
        aids.restrict();
        let sent: Vec<u8> = (b'a'..=b'z').cycle().take(1 << 21).collect();
        for (program, mut user) in outputs {
            with_stdout(&program, async {
                let mut stdout = stdout();
                let mut write = stdout.write_all(&sent);
                assert!(timeout(MOMENT, &mut write).await.is_err());
                let mut received = vec![0; sent.len()];
                let reader =
                    std::thread::spawn(move || user.read_exact(&mut received).map(|()| received));
                write.await.unwrap();
                assert!(reader.join().unwrap().unwrap() == sent);
            });
        }
    });
}

#[test]
fn output_reaches_terminals_files_and_the_null_device() {
    Aids::each(|aids| {
        let ((terminal, mut screen), mut file) = (terminal(), tempfile::tempfile().unwrap());
        let null = File::create("/dev/null").unwrap();
        file.write_all(b"old ").unwrap();
        aids.restrict();
        for output in [&terminal, &file, &null] {
            with_stdout(output, async { stdout().write_all(b"new").await.unwrap() });
        }
        let (mut shown, mut stored) = ([0; 3], String::new());
        screen.read_exact(&mut shown).unwrap();
        file.rewind().and_then(|()| file.read_to_string(&mut stored)).unwrap();
        assert_eq!((&shown, &*stored), (b"new", "old new"));
    });
}

#[test]
fn the_controlling_end_of_a_terminal_is_not_swapped_for_a_new_one() {
    isolated(|| {
        let (mut program, user) = terminal();
        with_stdout(&user, async { stdout().write_all(b"typed\n").await.unwrap() });
        assert_eq!(program.read(&mut [0; 16]).unwrap(), 6);
    });
}

#[test]
fn a_program_with_a_read_pending_has_no_thread_and_exits() {
    isolated(|| {
        let ((terminal, _user), (errors, mut log)) = (terminal(), output_pipe());
        let flags = fcntl_getfl(&terminal).unwrap();
        let program = fork(|| {
            dup2_stdin(&terminal).and(dup2_stdout(&terminal)).and(dup2_stderr(&errors)).unwrap();
            let main = async {
                sdev::spawn(async { stdin().read(&mut [0]).await });
                stdout().write_all(b"prompt").await.unwrap();
                sdev::time::sleep(MOMENT).await;
                stderr().write_all(format!("{} thread", threads()).as_bytes()).await.unwrap();
            };
            sdev::runtime::Builder::new().run(main).map(drop)
        });
        assert!(program.wait().status.success());
        drop(errors);
        assert_eq!(std::io::read_to_string(&mut log).unwrap(), "1 thread");
        assert_eq!(fcntl_getfl(&terminal).unwrap(), flags);
    });
}
