//! Reading the protocols that send one JSON object in each WebSocket message.
//!
//! Parsing every delivery as JSON would cost more than the broker spends on it. So each protocol first
//! looks for a delivery in the layout that Tillwire writes, and parses whatever else comes.

use anyhow::{Context, Result, anyhow};
use memchr::memchr;
use serde::Deserialize;

use super::{Decoded, Event};
use crate::Connection;
use crate::wire::MESSAGE_END;

/// Has `read` make an event of the first whole message.
#[inline]
pub fn decode<'a>(input: &'a [u8], read: impl FnOnce(&'a [u8]) -> Result<Event<'a>>) -> Decoded<'a> {
    memchr(MESSAGE_END, input).map(|end| Ok((read(&input[..end])?, end + 1))).transpose()
}

pub fn parse<'a, T: Deserialize<'a>>(message: &'a [u8]) -> Result<T> {
    serde_json::from_slice(message).with_context(|| unexpected(message))
}

pub fn unexpected(message: &[u8]) -> anyhow::Error {
    anyhow!("the broker sent {:.300}", String::from_utf8_lossy(message))
}

/// Sends `request`, and blocks until a message comes that `is_answer` accepts.
pub fn request(
    connection: &mut Connection,
    request: &str,
    is_answer: impl Fn(&[u8]) -> Result<bool>,
) -> Result<()> {
    connection.outgoing.message(&[request.as_bytes()]);
    let mut first = |input: &[u8]| {
        memchr(MESSAGE_END, input).map(|end| Ok((is_answer(&input[..end])?, end + 1))).transpose()
    };
    while !connection.wait_for(&mut first)? {}
    Ok(())
}

/// The first object in `members`, if `lead` comes right before it. A body has no object inside it.
#[inline]
pub fn object_after<'a>(members: &'a [u8], lead: &[u8]) -> Option<&'a [u8]> {
    let (before, object) = members.split_at(memchr(b'{', members)?);
    before.ends_with(lead).then_some(&object[..=memchr(b'}', object)?])
}

/// The one item of a JSON array. Any other value is returned whole, and is no body.
pub fn only_item(array: &str) -> &[u8] {
    array.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(array).trim().as_bytes()
}
