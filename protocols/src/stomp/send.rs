//! SEND: from a frame to a message that can be stored.

use std::borrow::Cow;
use std::time::Duration;

use super::frame::Frame;
use super::text::push_header;
use super::{Fault, Version};
use crate::backend::rules;
use crate::context::Context;
use crate::model::{Fingerprint, Publication, ShardIndex};
use crate::secrets;

pub(super) struct Send<'a> {
    pub shard: ShardIndex,
    pub destination: Cow<'a, str>,
    head: Cow<'a, [u8]>,
    body: Cow<'a, [u8]>,
    ttl: Option<Duration>,
    idempotency: Option<Fingerprint>,
}

impl<'a> Send<'a> {
    /// Checks the frame. `head` is room for the headers that are kept.
    #[inline(always)]
    pub fn read<'f: 'a>(
        cx: &Context<'_>,
        frame: &Frame<'f>,
        secret: &str,
        head: &'a mut Vec<u8>,
    ) -> Result<Self, Fault> {
        let destination = frame.require("destination")?;
        let address = rules::writable(cx, destination, frame.body)?;
        let idempotency =
            frame.get("idempotency-key").map(|key| rules::idempotency(cx, address, key)).transpose()?;
        let ttl =
            rules::time_to_live(address, frame.body, frame.number("expiration")?.map(Duration::from_millis));
        head.clear();
        for (name, value) in frame.others().filter(|&header| is_kept(cx, header, secret)) {
            push_header(head, Version::V1_2, name, value);
        }
        let (head, body) = (Cow::Borrowed(&head[..]), Cow::Borrowed(frame.body));
        Ok(Self {
            shard: cx.shard_of(address),
            destination: destination.into(),
            head,
            body,
            ttl,
            idempotency,
        })
    }

    pub fn publication(&self) -> Publication<'_> {
        let Self { ttl, idempotency, .. } = *self;
        let (address, head, body) = (&*self.destination, &*self.head, &*self.body);
        Publication { address, head, body, ttl, idempotency, ..Publication::default() }
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + self.destination.len() + self.head.len() + self.body.len()
    }

    pub fn into_owned(self) -> Send<'static> {
        Send {
            destination: self.destination.into_owned().into(),
            head: self.head.into_owned().into(),
            body: self.body.into_owned().into(),
            ..self
        }
    }
}

/// Headers that only the broker may set, or that hold a credential are dropped.
fn is_kept(cx: &Context<'_>, (name, value): (&str, &str), secret: &str) -> bool {
    let is_ours = matches!(name, "subscription" | "ack" | "redelivered" | "attempts" | "source");
    let is_credential = || {
        ["login", "passcode", "authorization"].iter().any(|known| name.eq_ignore_ascii_case(known))
            || value == secret
            || [name, value].iter().any(|text| secrets::is_in(text, secret))
            || (name != "content-type" && secrets::is_credential(cx, name, value))
    };
    !(is_ours || is_credential())
}
