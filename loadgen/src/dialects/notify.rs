//! Browser pages, which follow a notify channel.

use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::hmac;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::{Decoded, Event, QueueNumber, Receiver, Sequence, Side, json};
use crate::tenant::Tenant;
use crate::{Connection, Framing, Outgoing, Target, Upgrade};

const UPGRADE: Upgrade = Upgrade { path: "/ws", headers: "", framing: Framing::Json };
/// Longer than any run. A token that the broker issues lasts only minutes.
const TOKEN_LIFE: Duration = Duration::from_secs(2 * 24 * 60 * 60);

pub struct Pages {
    target: Target,
    name: String,
    auth: String,
}

#[derive(Deserialize)]
struct Frame<'a> {
    r#type: &'a str,
    code: Option<&'a str>,
    #[serde(borrow)]
    payload: Option<&'a RawValue>,
}

impl Pages {
    pub fn new(tenant: &Tenant, name: String) -> Result<Self> {
        let expiry = (SystemTime::UNIX_EPOCH.elapsed()? + TOKEN_LIFE).as_secs();
        let signed = [
            json!({ "alg": "HS256", "typ": "JWT" }),
            json!({ "tenantId": tenant.name, "userId": "load", "exp": expiry }),
        ]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
        let key = hmac::Key::new(hmac::HMAC_SHA256, tenant.jwt_secret.as_bytes());
        let token =
            format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(hmac::sign(&key, signed.as_bytes())));
        let auth = json!({ "type": "auth", "token": token }).to_string();
        Ok(Self { target: tenant.target.clone(), name, auth })
    }
}

impl Side for Pages {
    fn open(&mut self, QueueNumber(number): QueueNumber, patience: Duration) -> Result<Connection> {
        let mut connection = Connection::open(&self.target, &UPGRADE, patience)?;
        let subscribe = json!({ "type": "subscribe", "channel": format!("{}{number}", self.name) });
        for (request, answer) in [(&self.auth, "auth_ok"), (&subscribe.to_string(), "subscribe_ok")] {
            json::request(&mut connection, request, |message| {
                Ok(json::parse::<Frame>(message)?.r#type == answer || read(message).map(|_| false)?)
            })?;
        }
        Ok(connection)
    }

    fn decode<'a>(&self, input: &'a [u8]) -> Decoded<'a> {
        json::decode(input, |message| {
            let members = message.strip_prefix(br#"{"type":"notification","#);
            match members.and_then(|members| json::object_after(members, br#""payload":"#)) {
                Some(body) => Ok(Event::Delivery { body, ack: b"" }),
                None => read(message),
            }
        })
    }

    fn finish(&self, outgoing: &mut Outgoing) {
        outgoing.message(&[br#"{"type":"ping"}"#]);
    }
}

impl Receiver for Pages {
    /// A notification has no ack.
    fn ack(&self, _: &[u8], _: Option<Sequence>, _: &mut Outgoing) {}
}

fn read(message: &[u8]) -> Result<Event<'_>> {
    match json::parse(message)? {
        Frame { r#type: "notification", payload: Some(body), .. } => {
            Ok(Event::Delivery { body: body.get().as_bytes(), ack: b"" })
        }
        Frame { r#type: "ping", .. } => Ok(Event::Ping(br#"{"type":"pong"}"#.into())),
        Frame { r#type: "pong", .. } => Ok(Event::Finished),
        Frame { code: Some("RATE_LIMITED"), .. } => Ok(Event::Other),
        Frame { code: Some("CONNECTION_LIMIT"), .. } => {
            bail!("the broker takes no more pages: raise its NOTIFY_WS_MAX_CONNECTIONS_PER_TENANT")
        }
        _ => Err(json::unexpected(message)),
    }
}
