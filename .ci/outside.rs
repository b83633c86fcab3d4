//! Uses each of the names that programs rely on, as a crate outside the checkout would.

use std::error::Error;
use std::os::unix::process::ExitStatusExt;
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncWriteExt};
use sdev::event::{Clock, Events, Io, Loop, Source, Time};
use sdev::process::{Child, Command};
use sdev::signal::{Signal, SignalInfo, Signals};
use sdev::task::{self, JoinError, JoinHandle};
use sdev::time::{interval, sleep, sleep_until, timeout};
use sdev::{io::Async, net::TcpStream, Priority};

const TICK: Duration = Duration::from_millis(2);

#[sdev::main]
async fn main() -> Result<(), Box<dyn Error + Send + Sync>> {
    assert!(Priority::IMPORTANT < Priority::NORMAL && Priority::IDLE == Priority::new(100));
    let local = std::rc::Rc::new(1);
    let named: JoinHandle<i32> =
        task::Builder::new().priority(Priority::IDLE).name("x").spawn(async move { *local });
    assert_eq!(named.await?, 1);
    let endless = sdev::spawn(sleep(Duration::MAX));
    endless.abort();
    let _: JoinError = endless.await.unwrap_err();

    sleep(TICK).accuracy(Duration::from_micros(1)).await;
    timeout(Duration::from_secs(60), sleep_until(Instant::now() + TICK)).await?;
    interval(TICK).tick().await;

    let realtime = Signal::try_from(40).map_err(std::io::Error::from)?;
    let mut signals = Signals::new([Signal::USR1, realtime])?;
    let mut child: Child = Command::new("sh").args(["-c", "kill -USR1 $PPID; exec sleep 60"]).spawn()?;
    let info: SignalInfo = signals.recv().await?;
    assert_eq!(info.signal(), Signal::USR1);
    child.signal(Signal::TERM)?;
    assert_eq!(child.wait().await?.signal(), Some(15));

    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let mut client = TcpStream::from_std(std::net::TcpStream::connect(listener.local_addr()?)?)?;
    client.write_all(b"!").await?;
    Async::new(listener.accept()?.0)?.read_exact(&mut [0]).await?;

    assert!(Loop::thread_default()?.tid()? == std::process::id());
    let own = Loop::new()?;
    assert!(own.clone() == own && own.tid().unwrap_err().raw_os_error() == Some(6));
    assert!(own.add_signal(Signal::USR2, |_, _| Ok(())).is_err());
    let _io: Source<Io> = own.add_io(listener, Events::IN, |_, _| Ok(()))?;
    let _time: Source<Time> =
        own.add_time(Clock::Monotonic, Duration::ZERO, TICK, |it, _| it.event_loop()?.exit(7))?;
    assert_eq!(own.run_to_exit()?, 7);

    assert_eq!(std::thread::spawn(|| sdev::block_on(async { 3 })).join().unwrap(), 3);
    println!("{} works", env!("CARGO_PKG_NAME"));
    Ok(())
}

#[sdev::test]
async fn tasks_run_in_a_test() {
    assert_eq!(sdev::spawn(async { 2 }).await.unwrap(), 2);
}
