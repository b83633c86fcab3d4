//! The connections and the message of the TCP workload.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::Duration;

use rustix::net::sockopt::set_socket_linger;

use crate::{Job, Meter, report, usage};

/// The length of a request, and of its echo.
pub const MESSAGE: usize = 64;

/// The length of a read buffer. As in a real server, a message does not fill it.
pub const BUFFER: usize = 256;

/// Descriptors left for the standard streams, the listener and the runtime.
const RESERVED_DESCRIPTORS: usize = 20;

/// How many connections fit in one process.
pub fn most_connections() -> usize {
    usage::descriptor_limit().saturating_sub(RESERVED_DESCRIPTORS) / 2
}

/// Both ends of `count` loopback connections, in blocking mode.
pub fn connections(count: usize) -> Vec<(TcpStream, TcpStream)> {
    if count > most_connections() {
        report::cannot_run(format_args!(
            "the limit on descriptors allows only {} connections",
            most_connections()
        ));
    }
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("listen on loopback");
    let address = listener.local_addr().expect("get the listener's address");
    let connect = |_| {
        let client = TcpStream::connect(address).expect("connect");
        let (server, _) = listener.accept().expect("accept");
        for end in [&client, &server] {
            end.set_nodelay(true).expect("set TCP_NODELAY");
            // Otherwise the ports of one measurement stay in TIME_WAIT during the next.
            set_socket_linger(end, Some(Duration::ZERO)).expect("set SO_LINGER");
        }
        (client, server)
    };
    (0..count).map(connect).collect()
}

/// A meter of round trips. They end in waves, one for each connection, so a wave is a batch.
pub fn meter(job: Job) -> Meter {
    Meter::start(job.limit, job.size)
}

/// Reads a message that has arrived, and sends it back.
#[inline]
pub fn answer(mut stream: &TcpStream, buffer: &mut [u8; BUFFER]) {
    assert_eq!(stream.read(buffer).expect("read"), MESSAGE);
    stream.write_all(&buffer[..MESSAGE]).expect("write");
}
