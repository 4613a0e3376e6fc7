//! What a backend may do with an address, over REST and STOMP alike.

use crate::context::Context;
use crate::http::Problem;
use crate::json;
use crate::model::{Address, Class, Client, Fingerprint, Role};

pub fn writable<'a>(cx: &Context<'_>, address: &'a str, body: &[u8]) -> Result<Address<'a>, Problem> {
    let address = Address::parse(address)?;
    if body.len() > cx.host.limits().max_message_bytes {
        return Err(Problem::too_large(cx.host.limits().max_message_bytes));
    }
    let is_known_device = || cx.tenant().is_some_and(|tenant| tenant.devices.contains_key(address.owner()));
    match address.class {
        Class::Parted | Class::AdminEvents => {
            Err(Problem::new(403, "only the broker writes to this address"))
        }
        Class::Mailbox(Client::Device) if !is_known_device() => {
            Err(Problem::new(404, "the tenant has no such device"))
        }
        Class::Mailbox(Client::Device) if json::value(body).is_err() => {
            Err(Problem::new(400, "a message for a device must be JSON"))
        }
        _ => Ok(address),
    }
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
