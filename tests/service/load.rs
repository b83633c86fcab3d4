//! Clients for the `restart` example, which check every answer. `.ci/boot` uses them too.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

pub struct Client {
    stream: BufReader<TcpStream>,
    /// The ids of the processes that have answered.
    servers: BTreeSet<u32>,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Self { stream: BufReader::new(stream), servers: BTreeSet::new() }
    }

    pub fn send(&self, text: &str) {
        self.stream.get_ref().write_all(text.as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn expect(&mut self, request: &str) {
        let mut answer = String::new();
        self.stream.read_line(&mut answer).unwrap();
        let (server, echo) = answer.split_once(' ').expect("an answer");
        assert_eq!(echo, request);
        self.servers.insert(server.parse().unwrap());
    }

    fn ask(&mut self, request: &str) {
        self.send(request);
        self.expect(request);
    }

    /// The end comes only if neither the server nor the manager keeps the connection.
    fn finish(mut self) {
        self.stream.get_ref().shutdown(Shutdown::Write).unwrap();
        assert_eq!(self.stream.fill_buf().unwrap(), b"");
    }
}

/// Calls `restart` so many times, while `idle` connections are in the middle of a request, one
/// client does not read its answers, two ask without a pause and one connects over and over.
/// Gives the number of answers to the last three.
pub fn restart_under_load(
    address: SocketAddr,
    idle: usize,
    restarts: usize,
    mut restart: impl FnMut(),
) -> u64 {
    let halfway = (0..idle).map(|number| {
        let mut client = Client::connect(address);
        client.send(&format!("first\nsecond of {number}"));
        client.expect("first\n");
        client
    });
    let halfway: Vec<_> = halfway.collect();
    let (is_over, answers) = (AtomicBool::new(false), [const { AtomicU64::new(0) }; 3]);
    let requests = || (0u64..).take_while(|_| !is_over.load(Relaxed)).map(|it| format!("{it}\n"));
    let (mut deaf, long) = (Client::connect(address), "long ".repeat(2000) + "\n");
    let deaf_writer = deaf.stream.get_ref().try_clone().unwrap();
    // More than the kernel's buffers hold, so that the server is left with half-written answers.
    let long_count = 1500;

    thread::scope(|scope| {
        let _stop_clients = StopOnDrop(&is_over, deaf_writer.try_clone().unwrap());
        scope.spawn(|| {
            (0..long_count).for_each(|_| (&deaf_writer).write_all(long.as_bytes()).unwrap())
        });
        let steady = |answers: &AtomicU64| {
            let mut client = Client::connect(address);
            for request in requests() {
                client.ask(&request);
                answers.fetch_add(1, Relaxed);
            }
            assert_eq!(client.servers.len(), restarts + 1);
            client.finish();
        };
        let fleeting = || {
            for request in requests() {
                let mut client = Client::connect(address);
                client.ask(&request);
                client.finish();
                answers[2].fetch_add(1, Relaxed);
                // Closed connections hold their ports for a minute.
                thread::sleep(Duration::from_millis(1));
            }
        };
        let (first, second) = (&answers[0], &answers[1]);
        let clients = [
            scope.spawn(move || steady(first)),
            scope.spawn(move || steady(second)),
            scope.spawn(fleeting),
        ];
        let await_progress = || {
            for (answers, client) in answers.iter().zip(&clients) {
                let enough = answers.load(Relaxed) + 20;
                while answers.load(Relaxed) < enough {
                    assert!(!client.is_finished(), "a client has failed");
                    thread::sleep(Duration::from_millis(5));
                }
            }
        };
        await_progress();
        for _ in 0..restarts {
            restart();
            await_progress();
        }
        is_over.store(true, Relaxed);
        (0..long_count).for_each(|_| deaf.expect(&long));
    });

    for (number, mut client) in halfway.into_iter().enumerate() {
        client.send(" at last\n");
        client.expect(&format!("second of {number} at last\n"));
        assert_eq!(client.servers.len(), 2);
        client.finish();
    }
    answers.iter().map(|answers| answers.load(Relaxed)).sum()
}

/// Ends the clients' threads, which a panic would otherwise wait for.
struct StopOnDrop<'a>(&'a AtomicBool, TcpStream);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
        // It fails if the connection has broken, which has been noticed already.
        let _ = self.1.shutdown(Shutdown::Both);
    }
}
