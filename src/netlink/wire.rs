//! Messages as bytes: framing, acknowledgements, and the calls into the packet crates.

use std::panic::{AssertUnwindSafe, catch_unwind};

use netlink_packet_core::{
    Emitable, NLM_F_ACK_TLVS, NLM_F_CAPPED, NLM_F_REQUEST, NLMSG_ERROR, NetlinkBuffer,
    NetlinkDeserializable, NetlinkHeader, NlasIterator,
};
use netlink_packet_route::link::{LinkAttribute, LinkExtentMask};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use super::Error;

const HEADER_LENGTH: usize = size_of::<libc::nlmsghdr>();
/// `NLMSGERR_ATTR_MSG`
const EXPLANATION: u16 = 1;

/// One message whose length has been checked.
#[derive(Clone, Debug)]
pub(super) struct Frame {
    pub(super) header: NetlinkHeader,
    payload: Box<[u8]>,
}

/// The rest of a datagram, which cannot be cut into messages.
#[derive(Clone, Debug)]
pub(super) struct BadLength {
    /// Zero if not even the header is whole.
    pub(super) sequence: u32,
}

impl From<BadLength> for Error {
    fn from(_: BadLength) -> Self {
        Self::malformed("its length does not fit its datagram")
    }
}

/// Cuts a datagram into messages. Nothing follows an error.
pub(super) fn frames(mut rest: &[u8]) -> impl Iterator<Item = Result<Frame, BadLength>> {
    std::iter::from_fn(move || {
        let bytes = Some(std::mem::take(&mut rest)).filter(|bytes| !bytes.is_empty())?;
        let Some(header) = read_header(bytes) else { return Some(Err(BadLength { sequence: 0 })) };
        let length = header.length as usize;
        let Some(payload) = bytes.get(HEADER_LENGTH..length) else {
            return Some(Err(BadLength { sequence: header.sequence_number }));
        };
        rest = after(bytes, length);
        Some(Ok(Frame { header, payload: payload.into() }))
    })
}

fn read_header(bytes: &[u8]) -> Option<NetlinkHeader> {
    let fields = NetlinkBuffer::new(bytes.get(..HEADER_LENGTH)?);
    let mut header = NetlinkHeader::default();
    header.length = fields.length();
    header.message_type = fields.message_type();
    header.flags = fields.flags();
    header.sequence_number = fields.sequence_number();
    header.port_number = fields.port_number();
    Some(header)
}

/// What follows `length` bytes and their padding.
fn after(bytes: &[u8], length: usize) -> &[u8] {
    bytes.get(length.next_multiple_of(4)..).unwrap_or_default()
}

impl Frame {
    pub(super) fn length(&self) -> usize {
        self.header.length as usize
    }

    pub(super) fn parse(&self) -> Result<RouteNetlinkMessage, Error> {
        // The parser is large and not ours, and one message must not end its reader.
        match catch_unwind(|| RouteNetlinkMessage::deserialize(&self.header, &self.payload)) {
            Ok(parsed) => parsed.map_err(Error::malformed),
            Err(_) => Err(Error::malformed("the parser panicked")),
        }
    }

    /// The outcome that an `NLMSG_ERROR` or an `NLMSG_DONE` reports.
    pub(super) fn verdict(&self) -> Result<(), Error> {
        let Some((code, rest)) = self.payload.split_first_chunk() else {
            return Err(Error::malformed("an acknowledgement has no error code"));
        };
        match i32::from_ne_bytes(*code) {
            0.. => Ok(()),
            code => {
                let explanation = self.explanation(rest);
                Err(Error::Refused { errno: code.saturating_neg(), explanation })
            }
        }
    }

    fn explanation(&self, mut rest: &[u8]) -> Option<String> {
        if self.header.flags & NLM_F_ACK_TLVS == 0 {
            return None;
        }
        if self.header.message_type == NLMSG_ERROR {
            let capped = self.header.flags & NLM_F_CAPPED != 0;
            let request = if capped { HEADER_LENGTH } else { read_header(rest)?.length as usize };
            rest = after(rest, request);
        }
        let mut attributes = NlasIterator::new(rest).map_while(Result::ok);
        let words = attributes.find(|attribute| attribute.kind() == EXPLANATION)?;
        Some(String::from_utf8_lossy(words.value()).trim_end_matches('\0').to_owned())
    }
}

/// Whether the message only asks. The types come in fours: new, delete, get and set.
pub(super) fn is_get(message: &RouteNetlinkMessage) -> bool {
    message.message_type() % 4 == libc::RTM_GETLINK % 4
}

/// Unless a dump of links has a mask, the kernel does not size its parts for the largest link, and
/// ends the dump in silence at one that does not fit. So this adds a mask that selects nothing.
pub(super) fn make_room_for_large_links(message: &mut RouteNetlinkMessage) {
    const UNASSIGNED: LinkExtentMask = LinkExtentMask::Other(1 << 31);
    let is_mask = |it: &_| matches!(it, LinkAttribute::ExtMask(mask) if !mask.is_empty());
    if let RouteNetlinkMessage::GetLink(link) = message
        && link.header.interface_family == AddressFamily::Unspec
        && !link.attributes.iter().any(is_mask)
    {
        link.attributes.push(LinkAttribute::ExtMask(vec![UNASSIGNED]));
    }
}

/// A request that lacks only its sequence number.
pub(super) fn encode(message: &RouteNetlinkMessage, flags: u16) -> Result<Vec<u8>, Error> {
    let emit = AssertUnwindSafe(|| {
        let mut header = NetlinkHeader::default();
        header.length = u32::try_from(HEADER_LENGTH + message.buffer_len()).ok()?;
        header.message_type = message.message_type();
        header.flags = flags | NLM_F_REQUEST;
        let mut bytes = vec![0; header.length as usize];
        header.emit(&mut bytes);
        message.emit(&mut bytes[HEADER_LENGTH..]);
        Some(bytes)
    });
    // The emitter panics at an attribute whose length does not fit in 16 bits.
    let too_long = "cannot encode a netlink request: an attribute is too long or invalid";
    catch_unwind(emit).ok().flatten().ok_or_else(|| Error::invalid_input(too_long))
}

pub(super) fn set_sequence(request: &mut [u8], sequence: u32) {
    NetlinkBuffer::new(request).set_sequence_number(sequence);
}
