//! A server that keeps its listener and its connections while it is restarted, and loses no request.
//!
//! ```text
//! cargo run --example restart [ADDRESS]
//! ```
//!
//! It answers each line with its process id and that line. On `TERM` it leaves every connection in
//! the service manager's descriptor store, with what was half read or half written, and its next
//! run carries on from there. Its unit is beside this file.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::pin::pin;

use futures::future::{Either, select};
use futures::{AsyncReadExt, AsyncWriteExt};
use rustix::fs::{MemfdFlags, fstat, memfd_create};
use sdev::net::{TcpListener, TcpStream};
use sdev::runtime::shutdown;
use sdev::service;
use sdev::task::JoinSet;

const LONGEST_LINE: usize = 64 * 1024;

struct Connection {
    stream: TcpStream,
    buffers: Buffers,
}

/// All that the server knows of a connection.
#[derive(Default)]
struct Buffers {
    /// The start of a request.
    input: Vec<u8>,
    /// Answers that are not yet written.
    output: Vec<u8>,
}

#[sdev::main(shutdown_on_signal)]
async fn main() -> io::Result<()> {
    let listener = listen().await?;
    let mut clients = JoinSet::new();
    for connection in restore()? {
        clients.spawn(connection.serve_until_shutdown());
    }
    println!("listening on {}", listener.local_addr()?);
    service::ready()?;

    let mut open = Vec::new();
    while let Either::Right((accepted, _)) = select(shutdown(), pin!(listener.accept())).await {
        match accepted {
            Ok((stream, _)) => {
                let connection = Connection { stream, buffers: Buffers::default() };
                clients.spawn(connection.serve_until_shutdown());
            }
            // The listener paces these, so trying again at once does not spin.
            Err(error) => eprintln!("restart: {error}"),
        }
        while let Some(ended) = clients.try_join_next() {
            open.extend(ended?);
        }
    }

    service::stopping()?;
    while let Some(ended) = clients.join_next().await {
        open.extend(ended?);
    }
    store(&open).await
}

/// The manager keeps the listener open between two runs, so new clients only wait.
async fn listen() -> io::Result<TcpListener> {
    if let Some(kept) = service::take_named_fd("listener")? {
        return Ok(kept);
    }
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:0".into());
    let listener = TcpListener::bind(address.as_str()).await?;
    service::store_fd("listener", &listener)?;
    Ok(listener)
}

impl Connection {
    /// Gives the connection back if it is still open. Its failure concerns only its client.
    async fn serve_until_shutdown(mut self) -> Option<Self> {
        let is_open = matches!(select(shutdown(), pin!(self.serve())).await, Either::Left(_));
        is_open.then_some(self)
    }

    /// This can be dropped at any `await`, since all progress is in the buffers by then.
    async fn serve(&mut self) -> io::Result<()> {
        let Buffers { input, output } = &mut self.buffers;
        let (prefix, mut chunk) = (format!("{} ", std::process::id()), [0; 4096]);
        loop {
            while !output.is_empty() {
                let written = self.stream.write(output).await?;
                output.drain(..written);
            }
            let length = self.stream.read(&mut chunk).await?;
            if length == 0 || input.len() > LONGEST_LINE {
                return Ok(());
            }
            for piece in chunk[..length].split_inclusive(|&byte| byte == b'\n') {
                input.extend(piece);
                if piece.ends_with(b"\n") {
                    output.extend(prefix.as_bytes());
                    output.append(input);
                }
            }
        }
    }
}

/// Descriptors come back in any order, but a socket keeps its inode number.
fn identity(stream: &TcpStream) -> io::Result<u64> {
    Ok(fstat(stream)?.st_ino)
}

async fn store(connections: &[Connection]) -> io::Result<()> {
    let memory = File::from(memfd_create("buffers", MemfdFlags::CLOEXEC)?);
    let mut writer = BufWriter::new(&memory);
    for Connection { stream, buffers: Buffers { input, output } } in connections {
        let header = [identity(stream)?, input.len() as u64, output.len() as u64];
        writer.write_all(&[header.map(u64::to_le_bytes).as_flattened(), input, output].concat())?;
    }
    writer.flush()?;
    service::store_fd("buffers", &memory)?;

    // With FDPOLL=0 a connection stays also if its client hangs up, for the next run to read.
    let fields = [("FDSTORE", "1"), ("FDNAME", "connection"), ("FDPOLL", "0")];
    for batch in connections.chunks(64) {
        let fds: Vec<_> = batch.iter().map(|connection| connection.stream.as_fd()).collect();
        service::notify_with_fds(&fields, &fds).await?;
    }
    // The manager may ignore what it reads after this process has ended.
    service::barrier().await
}

fn restore() -> io::Result<Vec<Connection>> {
    let mut buffers = match service::take_named_fd::<OwnedFd>("buffers")? {
        Some(memory) => read_buffers(&memory.into())?,
        None => HashMap::new(),
    };
    let mut connections = Vec::new();
    while let Some(stream) = service::take_named_fd("connection")? {
        let buffers = buffers.remove(&identity(&stream)?).unwrap_or_default();
        connections.push(Connection { stream, buffers });
    }
    // While the manager has a duplicate, closing a connection does not end it.
    service::remove_stored_fds("connection")?;
    service::remove_stored_fds("buffers")?;
    Ok(connections)
}

fn read_buffers(memory: &File) -> io::Result<HashMap<u64, Buffers>> {
    let mut bytes = vec![0; memory.metadata()?.len() as usize];
    memory.read_exact_at(&mut bytes, 0)?;
    let (mut rest, mut buffers) = (&bytes[..], HashMap::new());
    while !rest.is_empty() {
        let mut number = || {
            let mut bytes = [0; 8];
            Read::read_exact(&mut rest, &mut bytes).map(|()| u64::from_le_bytes(bytes))
        };
        let (identity, lengths) = (number()?, [number()?, number()?]);
        let [input, output] = lengths.map(|length| {
            let part = rest.split_off(..length as usize);
            part.map(<[u8]>::to_vec).ok_or(io::ErrorKind::UnexpectedEof)
        });
        buffers.insert(identity, Buffers { input: input?, output: output? });
    }
    Ok(buffers)
}
