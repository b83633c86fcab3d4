//! The text of a notification, and what the manager would misread in it.

use std::io;

/// The manager ignores a longer message.
pub(super) const LONGEST_MESSAGE: usize = 4095;
const LONGEST_FD_NAME: usize = 255;

/// Joins fields into one message, in which none can pass for another.
pub(super) fn encode(fields: &[(&str, &str)]) -> io::Result<String> {
    fields.iter().try_for_each(|&(name, value)| check(name, value))?;
    let lines: Vec<_> = fields.iter().map(|(name, value)| format!("{name}={value}")).collect();
    match lines.join("\n") {
        text if text.len() <= LONGEST_MESSAGE => Ok(text),
        text => Err(invalid(format!(
            "a notification has {} bytes, and the service manager reads at most {LONGEST_MESSAGE}",
            text.len()
        ))),
    }
}

fn check(name: &str, value: &str) -> io::Result<()> {
    let fault = match name {
        _ if name.is_empty() || !name.bytes().all(|it| it.is_ascii_graphic() && it != b'=') => {
            format!("{name:?} cannot name a field: use visible ASCII characters other than '='")
        }
        "FDNAME" if !is_fd_name(value) => format!(
            "{value:?} cannot name a descriptor: \
             use 1 to {LONGEST_FD_NAME} printable ASCII characters other than ':'"
        ),
        // The manager would ignore the whole message.
        "BARRIER" => "BARRIER cannot be sent as a field: await service::barrier()".into(),
        _ if value.contains(['\n', '\r', '\0']) => {
            format!("the value of {name} cannot hold a line break or a NUL: {value:?}")
        }
        _ => return Ok(()),
    };
    Err(invalid(fault))
}

fn is_fd_name(name: &str) -> bool {
    let allowed = |byte| matches!(byte, b' '..=b'~') && byte != b':';
    (1..=LONGEST_FD_NAME).contains(&name.len()) && name.bytes().all(allowed)
}

pub(super) fn invalid(fault: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, fault)
}
