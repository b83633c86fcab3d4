//! zbus on `sdev::zbus::Runtime`, against `dbus-daemon`. Most of these tests have no tokio.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::channel::oneshot;
use futures::future::join_all;
use rustix::process::Signal;
use sdev::time::sleep;
use sdev::zbus::Runtime;
use sdev::{Priority, task};
use zbus::Connection;
use zbus::connection::{AuthMechanism, Builder};
use zbus::object_server::SignalEmitter;

use crate::servers::Bus;
use crate::support::{self, single_threaded};
use crate::{is_main_thread, large_body};

hosted_tests!(a_task_of_tokio_builds_and_uses_a_connection);

struct Shop {
    stock: u32,
}

#[zbus::interface(name = "test.Shop")]
impl Shop {
    async fn echo(&self, bytes: Vec<u8>) -> Vec<u8> {
        sleep(Duration::from_millis(1)).await;
        assert!(is_main_thread());
        bytes
    }

    fn is_important(&self) -> bool {
        task::current_priority() == Priority::IMPORTANT
    }

    async fn never(&self) {
        std::future::pending().await
    }

    fn write_to(&self, pipe: zbus::OwnedFd) {
        fs::File::from(OwnedFd::from(pipe)).write_all(b"hello").unwrap();
    }

    async fn sell(&mut self, #[zbus(signal_emitter)] emitter: SignalEmitter<'_>) {
        self.stock -= 1;
        self.stock_changed(&emitter).await.unwrap();
        Self::sold(&emitter, self.stock).await.unwrap();
    }

    #[zbus(property)]
    fn stock(&self) -> u32 {
        self.stock
    }

    #[zbus(signal)]
    async fn sold(emitter: &SignalEmitter<'_>, left: u32) -> zbus::Result<()>;
}

#[zbus::proxy(interface = "test.Shop", default_service = "test.Shop", default_path = "/shop")]
trait Customer {
    fn echo(&self, bytes: &[u8]) -> zbus::Result<Vec<u8>>;
    fn is_important(&self) -> zbus::Result<bool>;
    fn never(&self) -> zbus::Result<()>;
    fn write_to(&self, pipe: zbus::OwnedFd) -> zbus::Result<()>;
    fn sell(&self) -> zbus::Result<()>;
    #[zbus(property)]
    fn stock(&self) -> zbus::Result<u32>;
    #[zbus(signal)]
    fn sold(&self, left: u32) -> zbus::Result<()>;
}

fn builder(address: &str) -> Builder<'static> {
    Builder::address(address).runtime(Runtime::new())
}

async fn shop(builder: Builder<'_>) -> Connection {
    builder.name("test.Shop").serve_at("/shop", Shop { stock: 3 }).build().await.unwrap()
}

async fn customer(builder: Builder<'_>) -> CustomerProxy<'static> {
    CustomerProxy::new(&builder.build().await.unwrap()).await.unwrap()
}

/// Runs a test beside a shop, and checks that no thread was started.
fn with_shop(test: impl AsyncFnOnce(&Bus)) {
    single_threaded(|| {
        let Some(bus) = Bus::start() else { return };
        sdev::block_on(async {
            let _shop = shop(builder(&bus.address)).await;
            test(&bus).await;
            assert_eq!(support::threads(), 1);
        });
    });
}

/// Runs a future on a thread that has no loop.
async fn elsewhere<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> T {
    let (sender, result) = oneshot::channel();
    let thread = std::thread::spawn(|| drop(sender.send(futures::executor::block_on(future))));
    let result = result.await;
    thread.join().unwrap();
    // A joined thread stays in /proc for a moment.
    until(|| support::threads() == 1).await;
    result.unwrap()
}

async fn until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(20), "it never happened");
        sleep(Duration::from_millis(2)).await;
    }
}

fn is_timeout(error: &zbus::Error) -> bool {
    error.to_string().contains("timed out")
}

#[test]
fn handlers_await_sdevs_futures_on_the_only_thread() {
    with_shop(async |bus| {
        let customer = &customer(builder(&bus.address)).await;
        let ask = async |byte| customer.echo(&[byte]).await.unwrap()[0];
        assert_eq!(join_all((0..100).map(ask)).await, Vec::from_iter(0..100));
        assert!(customer.echo(&large_body()).await.unwrap() == large_body());
    });
}

#[test]
fn signals_and_changes_of_a_property_arrive() {
    with_shop(async |bus| {
        let customer = customer(builder(&bus.address)).await;
        let mut sales = customer.receive_sold().await.unwrap();
        let mut changes = customer.receive_stock_changed().await;
        assert_eq!(changes.next().await.unwrap().get().await.unwrap(), 3);
        customer.sell().await.unwrap();
        assert_eq!(sales.next().await.unwrap().args().unwrap().left, 2);
        assert_eq!(changes.next().await.unwrap().get().await.unwrap(), 2);
    });
}

#[test]
fn a_descriptor_is_passed() {
    with_shop(async |bus| {
        let (mut reader, writer) = std::io::pipe().unwrap();
        let customer = customer(builder(&bus.address)).await;
        customer.write_to(OwnedFd::from(writer).into()).await.unwrap();
        let mut text = [0; 5];
        reader.read_exact(&mut text).unwrap();
        assert_eq!(&text, b"hello");
    });
}

#[test]
fn a_call_times_out_on_any_thread() {
    with_shop(async |bus| {
        let (patience, start) = (Duration::from_secs(1), Instant::now());
        let customer = customer(builder(&bus.address).method_timeout(patience)).await;
        let other = customer.clone();
        let (here, there) =
            futures::join!(customer.never(), elsewhere(async move { other.never().await }));
        assert!(is_timeout(&here.unwrap_err()) && is_timeout(&there.unwrap_err()));
        assert!(start.elapsed() >= patience);
    });
}

#[test]
fn a_thread_without_a_loop_builds_a_connection_and_waits_for_room_in_it() {
    with_shop(async |bus| {
        let customer = elsewhere(customer(builder(&bus.address))).await;
        bus.signal(Signal::STOP);
        let other = customer.clone();
        let (echoed, ()) =
            futures::join!(elsewhere(async move { other.echo(&large_body()).await }), async {
                until(|| customer.inner().connection().unwritten_len() > 0).await;
                sleep(Duration::from_millis(50)).await;
                bus.signal(Signal::CONT);
            });
        assert!(echoed.unwrap() == large_body());
        assert_eq!(customer.echo(b"here").await.unwrap(), b"here");
    });
}

#[test]
fn handlers_have_the_priority_of_the_task_that_built_the_connection() {
    single_threaded(|| {
        let Some(bus) = Bus::start() else { return };
        sdev::block_on(async {
            let important = task::Builder::new().priority(Priority::IMPORTANT);
            let _shop = important.spawn(shop(builder(&bus.address))).await.unwrap();
            assert!(customer(builder(&bus.address)).await.is_important().await.unwrap());
        });
    });
}

#[test]
fn an_idle_connection_does_not_wake_the_loop() {
    with_shop(async |bus| {
        let patient = builder(&bus.address).method_timeout(Duration::from_secs(1));
        let customer = customer(patient).await;
        customer.echo(b"").await.unwrap();
        sleep(Duration::from_millis(100)).await;
        let before = support::context_switches();
        sleep(Duration::from_millis(1200)).await;
        assert_eq!(support::context_switches() - before, 1);
    });
}

#[test]
fn dropped_connections_leave_no_descriptor_and_no_task() {
    with_shop(async |bus| {
        let held =
            || (support::open_descriptors(), sdev::runtime::dump().matches("src/zbus").count());
        let visit = async || customer(builder(&bus.address)).await.echo(b"").await.unwrap();
        visit().await;
        sleep(Duration::from_millis(100)).await;
        let before = held();
        assert!(before.1 > 0, "the dump does not show the shop's tasks");
        assert!(sdev::runtime::dump().contains("socket reader"), "the tasks have no names");
        for _ in 0..20 {
            visit().await;
        }
        until(|| held() == before).await;
    });
}

#[test]
fn a_call_fails_when_the_bus_dies() {
    with_shop(async |bus| {
        let customer = customer(builder(&bus.address)).await;
        let (result, ()) = futures::join!(customer.never(), async { bus.signal(Signal::KILL) });
        result.unwrap_err();
        customer.inner().connection().closed().await;
    });
}

#[test]
fn a_missing_bus_is_an_error() {
    with_shop(async |bus| {
        let address = format!("unix:path={}/missing", bus.folder.path().display());
        let error = builder(&address).build().await.unwrap_err().to_string();
        let cause = std::io::Error::from_raw_os_error(libc::ENOENT).to_string();
        assert!(error.contains(&cause), "{error}");
    });
}

#[test]
fn a_loop_that_cannot_be_made_is_the_error_of_the_build() {
    single_threaded(|| {
        support::fail_system_call(libc::SYS_epoll_create1, libc::EMFILE);
        let (socket, _peer) = std::os::unix::net::UnixStream::pair().unwrap();
        let build = Builder::unix_stream(socket).runtime(Runtime::new()).build();
        let error = futures::executor::block_on(build).unwrap_err().to_string();
        assert!(error.contains("Too many open files"), "{error}");
    });
}

#[test]
fn a_connection_that_outlives_its_loop_fails_and_does_not_hang() {
    single_threaded(|| {
        let Some(bus) = Bus::start() else { return };
        let logs = support::capture_logs();
        let (sender, kept) = std::sync::mpsc::channel();
        let run = sdev::runtime::Builder::new().run(async {
            let shop = shop(builder(&bus.address)).await;
            let customer = customer(builder(&bus.address)).await;
            // Its destructor spawns, and runs while the loop drops its tasks.
            let sales = customer.receive_sold().await.unwrap();
            sdev::spawn(async { (sales.count().await, shop) });
            customer.echo(b"").await.unwrap();
            sender.send(customer).unwrap();
        });
        run.unwrap();
        futures::executor::block_on(kept.recv().unwrap().echo(b"")).unwrap_err();
        assert_eq!(logs.records(), []);
    });
}

#[test]
fn every_kind_of_address_works() {
    single_threaded(|| {
        let abstract_name = format!("unix:abstract=sdev-test-{}", std::process::id());
        // The last has zbus read a file, which it does on the blocking pool.
        for listen in [&abstract_name, "tcp:host=127.0.0.1", "nonce-tcp:host=127.0.0.1"] {
            let Some(bus) = Bus::listening_at(|_| listen.into()) else { return };
            let builder = || builder(&bus.address).auth_mechanism(AuthMechanism::Anonymous);
            sdev::block_on(async {
                let _shop = shop(builder()).await;
                assert_eq!(customer(builder()).await.echo(b"hi").await.unwrap(), b"hi");
            });
        }
    });
}

#[test]
fn blocking_work_is_done_even_if_no_thread_can_be_started() {
    single_threaded(|| {
        for call in [libc::SYS_clone, libc::SYS_clone3] {
            support::fail_system_call(call, libc::EAGAIN);
        }
        let work = zbus::runtime::traits::Runtime::spawn_blocking(&Runtime::new(), is_main_thread);
        assert!(sdev::block_on(work));
    });
}

#[test]
fn a_helper_process_carries_the_connection_and_is_reaped() {
    const BRIDGE: &str = "systemd-stdio-bridge";
    with_shop(async |bus| {
        let found = std::process::Command::new(BRIDGE).arg("--version").output();
        if found.is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return support::skip("systemd-stdio-bridge is missing");
        }
        let socket = bus.folder.path().join("socket");
        let option = format!("--bus-path%3dunix%3apath%3d{}", socket.display());
        let address = format!("unixexec:path={BRIDGE},argv1={option}");
        let customer = customer(builder(&address)).await;
        assert_eq!(customer.echo(b"hi").await.unwrap(), b"hi");
        assert_eq!(support::children(), 2);
        drop(customer);
        until(|| support::children() == 1).await;
    });
}

async fn a_task_of_tokio_builds_and_uses_a_connection() {
    let Some(bus) = Bus::start() else { return };
    let address = bus.address.clone();
    let echoed = tokio::spawn(async move {
        let _shop = shop(builder(&address)).await;
        let patient = builder(&address).method_timeout(Duration::from_secs(30));
        customer(patient).await.echo(&large_body()).await.unwrap()
    });
    assert!(echoed.await.unwrap() == large_body());
}
