//! The TCP workload as a plain edge-triggered epoll loop, with no tasks.

use std::io::Write;

use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use workloads::sockets::{self, BUFFER, MESSAGE};
use workloads::{Job, Workload, report};

fn main() {
    let job = Job::from_args();
    if job.workload != Workload::Tcp {
        report::cannot_run("it does only the TCP workload");
    }
    // Clients are at the even indices.
    let mut ends: Vec<_> =
        sockets::connections(job.size).into_iter().flat_map(<[_; 2]>::from).collect();
    let epoll = epoll::create(CreateFlags::CLOEXEC).expect("create an epoll");
    for (index, end) in ends.iter().enumerate() {
        end.set_nonblocking(true).expect("set O_NONBLOCK");
        let data = EventData::new_u64(index as u64);
        epoll::add(&epoll, end, data, EventFlags::IN | EventFlags::ET).expect("register a socket");
    }
    let mut events = Vec::with_capacity(1024);
    let mut buffer = [0; BUFFER];
    let mut meter = sockets::meter(job);
    for client in ends.iter_mut().step_by(2) {
        client.write_all(&buffer[..MESSAGE]).expect("write");
    }
    loop {
        epoll::wait(&epoll, spare_capacity(&mut events), None).expect("wait");
        for event in events.drain(..) {
            let index = event.data.u64() as usize;
            sockets::answer(&ends[index], &mut buffer);
            if index.is_multiple_of(2) && !meter.count(1) {
                meter.finish()
            }
        }
    }
}
