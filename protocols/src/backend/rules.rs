//! What a backend may do with an address, over REST and STOMP alike.

use std::time::Duration;

use crate::context::Context;
use crate::http::Problem;
use crate::json;
use crate::model::{Address, Class, Client, Fingerprint, Role};
use crate::{pos, terminal};

#[inline(always)]
pub fn writable<'a>(cx: &Context<'_>, address: &'a str, body: &[u8]) -> Result<Address<'a>, Problem> {
    let address = Address::parse(address)?;
    if body.len() > cx.host.limits().max_message_bytes {
        return Err(Problem::too_large(cx.host.limits().max_message_bytes));
    }
    if address.class != Class::Queue {
        check_class(cx, address, body)?;
    }
    Ok(address)
}

fn check_class(cx: &Context<'_>, address: Address<'_>, body: &[u8]) -> Result<(), Problem> {
    let client = match address.class {
        Class::Parted | Class::AdminEvents => {
            return Err(Problem::new(403, "only the broker writes to this address"));
        }
        Class::Notify if body.len() > cx.host.limits().notify_max_message_bytes => {
            let max_bytes = cx.host.limits().notify_max_message_bytes;
            return Err(Problem::new(
                413,
                format!("the body has more than {max_bytes} bytes (notify.max_message_bytes)"),
            ));
        }
        Class::Notify if json::value(body).is_err() => {
            return Err(Problem::new(400, "a notification must be JSON"));
        }
        Class::Mailbox(client) => client,
        _ => return Ok(()),
    };
    let (tenant, owner) = (cx.tenant(), address.owner());
    let (is_known, kind) = match client {
        Client::Device => (tenant.is_some_and(|tenant| tenant.devices.contains_key(owner)), "device"),
        Client::Terminal => (tenant.is_some_and(|tenant| tenant.terminals.contains_key(owner)), "terminal"),
        Client::Pos => (tenant.is_some_and(|tenant| tenant.restaurants.contains_key(owner)), "restaurant"),
    };
    match client {
        _ if !is_known => Err(Problem::new(404, format!("the tenant has no such {kind}"))),
        Client::Pos if pos::Invocation::read(body).is_none() => Err(Problem::new(
            400,
            "a call for a till has a `method` of 1 to 128 bytes, and an array as `args`",
        )),
        Client::Device | Client::Terminal if json::value(body).is_err() => {
            Err(Problem::new(400, format!("a message for a {kind} must be JSON")))
        }
        _ => Ok(()),
    }
}

/// The time to live that the sender asked for, unless the message is one that is never queued.
pub fn time_to_live(address: Address<'_>, body: &[u8], asked: Option<Duration>) -> Option<Duration> {
    let is_fleeting = address.class == Class::Mailbox(Client::Terminal) && terminal::is_session_notice(body);
    if is_fleeting { Some(Duration::ZERO) } else { asked }
}

pub fn consumable(address: &str, role: Role) -> Result<Address<'_>, Problem> {
    let address = Address::parse(address)?;
    match address.class {
        Class::AdminEvents => Ok(address),
        _ if role != Role::Service => {
            Err(Problem::new(403, "an observer key reads only /topic/admin/events"))
        }
        Class::Mailbox(_) => Err(Problem::new(403, "only its client consumes a mailbox")),
        _ => Ok(address),
    }
}

pub fn queue(address: Address<'_>) -> Result<Address<'_>, Problem> {
    if address.is_topic() {
        return Err(Problem::new(400, "this call takes a queue; subscribe to a topic over STOMP"));
    }
    Ok(address)
}

pub fn idempotency(cx: &Context<'_>, address: Address<'_>, key: &str) -> Result<Fingerprint, Problem> {
    if key.is_empty() {
        return Err(Problem::new(400, "an idempotency key must not be empty"));
    }
    Ok(cx.host.fingerprint(&[b"idempotency", address.text.as_bytes(), key.as_bytes()]))
}
