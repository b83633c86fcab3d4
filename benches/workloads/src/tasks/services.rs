//! The workloads that need more of a runtime: threads, listeners and datagrams.

use std::cell::RefCell;
use std::future::pending;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use rustix::net::sockopt::set_socket_linger;

use super::io::receive;
use super::sync::share;
use super::{Buffer, Runtime};
use crate::sockets::{BUFFER, MESSAGE};
use crate::{Job, Meter, Workload};

/// What these workloads need beyond [`Runtime`]. Every failure is a panic.
pub trait FullRuntime: Runtime {
    type Listener;
    type Datagrams;

    /// Runs a future on a new runtime of the calling thread.
    fn block_on(future: impl Future<Output = ()>);

    /// Runs a job on the runtime's pool of threads.
    fn unblock(job: fn()) -> impl Future<Output = ()>;

    /// Takes over a listener that is in blocking mode.
    fn adopt_listener(listener: TcpListener) -> Self::Listener;

    fn accept(listener: &Self::Listener) -> impl Future<Output = Self::Stream>;

    fn connect(address: SocketAddr) -> impl Future<Output = Self::Stream>;

    /// Takes over a connected socket that is in blocking mode.
    fn adopt_datagrams(socket: UdpSocket) -> Self::Datagrams;

    fn send(socket: &Self::Datagrams, bytes: &[u8]) -> impl Future<Output = usize>;

    fn recv(socket: &Self::Datagrams, buffer: &mut [u8]) -> impl Future<Output = usize>;
}

/// Does any job for tasks, and ends the process.
pub fn run_full<R: FullRuntime>(job: Job) {
    match job.workload {
        Workload::Blocking | Workload::BlockingOne => in_task::<R>(blocking::<R>(job)),
        Workload::CrossThread => in_task::<R>(cross_thread::<R>(job)),
        Workload::Channel => in_task::<R>(channel::<R>(job)),
        Workload::Connect => in_task::<R>(connect::<R>(job)),
        Workload::Udp => in_task::<R>(udp::<R>(job)),
        _ => R::block_on(super::run::<R>(job)),
    }
}

fn in_task<R: FullRuntime>(task: impl Future<Output = ()> + 'static) {
    R::block_on(async { R::spawn(task).await });
}

/// Repeats an operation in each of `job.size` tasks, and ends the process.
async fn repeat<R: Runtime, F: AsyncFnMut() + 'static>(job: Job, mut operation: impl FnMut() -> F) {
    let meter = share(RefCell::new(Meter::start(job.limit, job.size.max(100))));
    for _ in 0..job.size {
        let mut operation = operation();
        R::detach(async move {
            loop {
                operation().await;
                if !meter.borrow_mut().count(1) {
                    meter.borrow().finish()
                }
            }
        });
    }
    pending().await
}

async fn blocking<R: FullRuntime>(job: Job) {
    repeat::<R, _>(job, || async || R::unblock(|| ()).await).await;
}

type Request = (usize, oneshot::Sender<usize>);

async fn answer(mut requests: mpsc::UnboundedReceiver<Request>) {
    while let Some((number, reply)) = requests.next().await {
        reply.send(number + 1).expect("the client waits");
    }
}

async fn ask<R: Runtime>(job: Job, server: mpsc::UnboundedSender<Request>) {
    let server = share(server);
    let request = async move || {
        let (reply, answer) = oneshot::channel();
        server.unbounded_send((1, reply)).expect("the server runs");
        assert_eq!(answer.await, Ok(2));
    };
    repeat::<R, _>(job, || request).await;
}

async fn channel<R: Runtime>(job: Job) {
    let (server, requests) = mpsc::unbounded();
    R::detach(answer(requests));
    ask::<R>(job, server).await;
}

async fn cross_thread<R: FullRuntime>(job: Job) {
    let (server, requests) = mpsc::unbounded();
    std::thread::spawn(|| in_task::<R>(answer(requests)));
    ask::<R>(job, server).await;
}

async fn connect<R: FullRuntime>(job: Job) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("listen on loopback");
    // Accepted sockets inherit this. Otherwise the ports would run out, waiting in TIME_WAIT.
    set_socket_linger(&listener, Some(Duration::ZERO)).expect("set SO_LINGER");
    let address = listener.local_addr().expect("get the listener's address");
    let listener = R::adopt_listener(listener);
    R::detach(async move {
        loop {
            let mut stream = R::accept(&listener).await;
            R::detach(async move {
                let buffer = receive::<R>(&mut stream, Buffer::from([0; BUFFER])).await;
                let buffer = R::write_all(&mut stream, buffer, MESSAGE).await;
                assert_eq!(R::read(&mut stream, buffer).await.0, 0);
            });
        }
    });
    let request = async move || {
        let mut stream = R::connect(address).await;
        let buffer = R::write_all(&mut stream, Buffer::from([0; BUFFER]), MESSAGE).await;
        receive::<R>(&mut stream, buffer).await;
    };
    repeat::<R, _>(job, || request).await;
}

async fn udp<R: FullRuntime>(job: Job) {
    let pair = || {
        let ends = [(); 2].map(|()| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).expect("bind"));
        for (end, other) in ends.iter().zip(ends.iter().rev()) {
            end.connect(other.local_addr().expect("get the address")).expect("connect");
        }
        let [client, server] = ends.map(R::adopt_datagrams);
        let mut buffer = [0; BUFFER];
        R::detach(async move {
            loop {
                let length = R::recv(&server, &mut buffer).await;
                R::send(&server, &buffer[..length]).await;
            }
        });
        async move || {
            R::send(&client, &buffer[..MESSAGE]).await;
            assert_eq!(R::recv(&client, &mut buffer).await, MESSAGE);
        }
    };
    repeat::<R, _>(job, pair).await;
}
