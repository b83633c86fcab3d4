//! The floor of the TCP workload: its reads and writes, with nothing to ask what is ready.

use std::io::Write;

use workloads::sockets::{self, BUFFER, MESSAGE};
use workloads::{Job, Workload, report};

fn main() {
    let job = Job::from_args();
    if job.workload != Workload::Tcp {
        report::cannot_run("it does only the TCP workload");
    }
    let mut connections = sockets::connections(job.size);
    let mut buffer = [0; BUFFER];
    let mut meter = sockets::meter(job);
    for (client, _) in &mut connections {
        client.write_all(&buffer[..MESSAGE]).expect("write");
    }
    // In the order of a fair runtime: all the servers, then all the clients.
    loop {
        for (_, server) in &mut connections {
            sockets::answer(server, &mut buffer);
        }
        for (client, _) in &mut connections {
            sockets::answer(client, &mut buffer);
        }
        if !meter.count(job.size) {
            meter.finish()
        }
    }
}
