//! The broker's frames. Each is one WebSocket message, since Android clients parse no more than one.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::Version;
use super::login::Heartbeats;
use super::text::{push_header, push_value, stored_headers};
use crate::model::{ActorId, DEAD_LETTERS, Message, Receipt};
use crate::websocket::Opcode;
use crate::wire::Wire;

/// What a MESSAGE says of its subscription.
pub(super) struct Via<'a> {
    pub id: Option<&'a str>,
    pub needs_ack: bool,
}

pub(super) fn connected(wire: &mut Wire, version: Version, session: Option<ActorId>, beats: Heartbeats) {
    let (version, release, Heartbeats { sends, expects }) =
        (version.name(), env!("CARGO_PKG_VERSION"), beats);
    let session = session.map_or_else(String::new, |id| format!("session:{id}\n"));
    let frame = format!(
        "CONNECTED\nversion:{version}\nserver:Tillwire/{release}\n{session}heart-beat:{sends},{expects}\n\n\0"
    );
    wire.send(Opcode::Text, frame.as_bytes());
}

#[inline(always)]
pub(super) fn receipt(wire: &mut Wire, version: Version, id: &str, stored: Option<Receipt>) {
    let head = |out: &mut Vec<u8>| {
        push_value(out, version, b"RECEIPT\nreceipt-id:", id);
        if let Some(Receipt { id, duplicate }) = stored {
            push_line(out, b"message-id:", &id.hex());
            if duplicate {
                out.extend_from_slice(b"duplicate:true\n");
            }
        }
    };
    wire.send_parts(Opcode::Text, (64, head), [b"\n\0", &[]]);
}

pub(super) fn last_receipt(version: Version, id: &str) -> Vec<u8> {
    let mut plain = Wire::default();
    receipt(&mut plain, version, id, None);
    plain.unwritten().to_vec()
}

pub(super) fn error(version: Version, text: &str, header: Option<(&str, &str)>) -> Vec<u8> {
    let mut out = b"ERROR\n".to_vec();
    push_header(&mut out, version, "message", text);
    if let Some((name, value)) = header {
        push_header(&mut out, version, name, value);
    }
    let body = text.replace('\0', "");
    out.extend_from_slice(
        format!("content-type:text/plain\ncontent-length:{}\n\n{body}\0", body.len()).as_bytes(),
    );
    out
}

pub(super) fn message(wire: &mut Wire, version: Version, via: Via<'_>, message: &Message<'_>) {
    if let Some(memo) = message.memo {
        let encode = || encode(version, via.needs_ack, message);
        let (rest, opcode) = memo.stomp[version as usize][usize::from(via.needs_ack)].get_or_init(encode);
        if *opcode == Opcode::Text || !wire.is_sockjs {
            return wire.send_parts(*opcode, (32, |out| push_opening(out, version, via.id)), [rest, &[]]);
        }
    }
    let opcode = opcode_for(message.body);
    if wire.is_sockjs && opcode != Opcode::Text {
        return message_in_base64(wire, version, via, message);
    }
    let head = |out: &mut Vec<u8>| {
        push_opening(out, version, via.id);
        push_headers(out, version, via.needs_ack, message);
    };
    wire.send_parts(opcode, (128, head), [message.body, b"\0"]);
}

/// SockJS has only text.
#[cold]
fn message_in_base64(wire: &mut Wire, version: Version, via: Via<'_>, message: &Message<'_>) {
    let head = [b"content-transfer-encoding:base64\n", message.head].concat();
    let body = BASE64_STANDARD.encode(message.body);
    self::message(
        wire,
        version,
        via,
        &Message { head: &head, body: body.as_bytes(), memo: None, ..*message },
    );
}

/// What the recipients of a fan-out share: all that follows the subscription's id.
#[cold]
fn encode(version: Version, needs_ack: bool, message: &Message<'_>) -> (Vec<u8>, Opcode) {
    let mut rest = Vec::with_capacity(message.weight as usize);
    push_headers(&mut rest, version, needs_ack, message);
    rest.extend_from_slice(message.body);
    rest.push(0);
    (rest, opcode_for(message.body))
}

/// A browser refuses a text message that is not UTF-8.
fn opcode_for(body: &[u8]) -> Opcode {
    if simdutf8::basic::from_utf8(body).is_ok() { Opcode::Text } else { Opcode::Binary }
}

#[inline(always)]
fn push_opening(out: &mut Vec<u8>, version: Version, subscription: Option<&str>) {
    match subscription {
        Some(id) => push_value(out, version, b"MESSAGE\nsubscription:", id),
        None => out.extend_from_slice(b"MESSAGE\n"),
    }
}

/// All that is between the subscription's id and the body.
fn push_headers(out: &mut Vec<u8>, version: Version, needs_ack: bool, message: &Message<'_>) {
    push_value(out, version, b"destination:", message.dead.map_or(message.address, |_| DEAD_LETTERS));
    let id = message.id.hex();
    push_line(out, b"message-id:", &id);
    if needs_ack {
        push_line(out, b"ack:", &id);
    }
    push_line(out, b"content-length:", itoa::Buffer::new().format(message.body.len()).as_bytes());
    push_value(out, version, b"source:", message.source);
    if message.attempts > 1 || message.kind.len() + message.label.len() > 0 || message.dead.is_some() {
        push_particulars(out, version, message);
    }
    if version == Version::V1_2 || !message.head.contains(&b'\\') {
        out.extend_from_slice(message.head);
    } else {
        stored_headers(message.head).for_each(|(name, value)| push_header(out, version, &name, &value));
    }
    out.push(b'\n');
}

/// The headers that most messages lack.
#[inline(never)]
fn push_particulars(out: &mut Vec<u8>, version: Version, message: &Message<'_>) {
    if message.attempts > 1 {
        push_line(
            out,
            b"redelivered:true\nattempts:",
            itoa::Buffer::new().format(message.attempts).as_bytes(),
        );
    }
    for (name, value) in [("kind", message.kind), ("label", message.label)] {
        if !value.is_empty() {
            push_header(out, version, name, value);
        }
    }
    if let Some(reason) = message.dead {
        push_header(out, version, "reason", reason.name());
        push_header(out, version, "original-destination", message.address);
    }
}

#[inline(always)]
fn push_line(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.reserve(name.len() + value.len() + 1);
    out.extend_from_slice(name);
    out.extend_from_slice(value);
    out.push(b'\n');
}
