//! Prints the index, name and state of each network interface. With `--monitor` it goes on to
//! print changes, in which an interface that is gone has the state `REMOVED`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::process::ExitCode;

use futures::StreamExt;
use sdev::netlink::packet_route::link::{LinkAttribute, LinkMessage, State};
use sdev::netlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use sdev::netlink::{Connection, Error, Group};

/// Names and states by index.
type Links = BTreeMap<u32, (String, State)>;

#[sdev::main]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let monitor = arguments == ["--monitor"];
    if !monitor && !arguments.is_empty() {
        eprintln!("usage: links [--monitor]");
        return ExitCode::from(2);
    }
    match run(monitor).await {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            eprintln!("links: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

async fn run(monitor: bool) -> io::Result<()> {
    let connection = Connection::open()?;
    // Subscribing first leaves no moment in which a change goes unheard.
    let changes = monitor.then(|| connection.subscribe([Group::LINK])).transpose()?;
    let mut known = Links::new();
    refresh(&connection, &mut known).await?;
    let Some(mut changes) = changes else { return Ok(()) };
    while let Some(change) = changes.next().await {
        match change.map(|notification| notification.message) {
            Ok(RouteNetlinkMessage::NewLink(link)) if is_interface(&link) => {
                update(&mut known, link.header.index, describe(link))?;
            }
            Ok(RouteNetlinkMessage::DelLink(link)) if is_interface(&link) => {
                remove(&mut known, link.header.index)?;
            }
            Ok(_) => {}
            Err(error @ Error::EventsLost) => {
                eprintln!("links: {error}");
                refresh(&connection, &mut known).await?;
            }
            Err(error @ Error::Malformed { .. }) => eprintln!("links: {error}"),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Prints how the kernel's list differs from `known`.
async fn refresh(connection: &Connection, known: &mut Links) -> io::Result<()> {
    let present = loop {
        match list(connection).await {
            Err(Error::DumpInterrupted) => {}
            listed => break listed?,
        }
    };
    let gone: Vec<_> = known.keys().copied().filter(|index| !present.contains_key(index)).collect();
    gone.into_iter().try_for_each(|index| remove(known, index))?;
    present.into_iter().try_for_each(|(index, link)| update(known, index, link))
}

async fn list(connection: &Connection) -> Result<Links, Error> {
    let mut dump = connection.dump(RouteNetlinkMessage::GetLink(LinkMessage::default()));
    let mut links = Links::new();
    while let Some(entry) = dump.next().await {
        match entry {
            Ok(RouteNetlinkMessage::NewLink(link)) => {
                links.insert(link.header.index, describe(link));
            }
            Ok(_) => {}
            Err(error @ Error::Malformed { .. }) => eprintln!("links: {error}"),
            Err(error) => return Err(error),
        }
    }
    Ok(links)
}

/// A bridge announces its ports in the same group, under a family of its own.
fn is_interface(link: &LinkMessage) -> bool {
    link.header.interface_family == AddressFamily::Unspec
}

fn describe(link: LinkMessage) -> (String, State) {
    let (mut name, mut state) = (String::new(), State::Unknown);
    for attribute in link.attributes {
        match attribute {
            // A name may hold control characters, which a terminal would obey.
            LinkAttribute::IfName(text) => name = text.replace(char::is_control, "\u{fffd}"),
            LinkAttribute::OperState(value) => state = value,
            _ => {}
        }
    }
    (name, state)
}

fn update(known: &mut Links, index: u32, link: (String, State)) -> io::Result<()> {
    if known.get(&index) != Some(&link) {
        writeln!(io::stdout(), "{index} {} {}", link.0, link.1)?;
        known.insert(index, link);
    }
    Ok(())
}

fn remove(known: &mut Links, index: u32) -> io::Result<()> {
    match known.remove(&index) {
        Some((name, _)) => writeln!(io::stdout(), "{index} {name} REMOVED"),
        None => Ok(()),
    }
}
