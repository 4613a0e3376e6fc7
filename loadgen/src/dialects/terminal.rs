//! Payment terminals, which connect with a token and ack each message in STOMP.

use std::time::Duration;

use anyhow::{Result, bail};
use serde::Deserialize;
use serde_json::json;

use super::{Decoded, Event, QueueNumber, Receiver, Sequence, Side, StompReceiver};
use crate::tenant::Tenant;
use crate::{Connection, Outgoing};

pub struct Terminals {
    pub tenant: Tenant,
    pub name: String,
    pub stomp: StompReceiver,
}

impl Side for Terminals {
    fn open(&mut self, queue: QueueNumber, patience: Duration) -> Result<Connection> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Grant {
            ws_token: String,
        }
        let id = format!("{}{}", self.name, queue.0);
        self.tenant.put(&format!("/terminals/{id}"), &json!({ "terminalId": id }))?;
        let grant: Grant = self.tenant.post("/api/v1/terminal/ws-token", &json!({ "configId": id }))?;
        self.stomp.login.credentials = format!("Authorization:Bearer {}\n", grant.ws_token);
        self.stomp.open(queue, patience)
    }

    fn decode<'a>(&self, input: &'a [u8]) -> Decoded<'a> {
        match self.stomp.decode(input)? {
            Some((Event::Delivery { body, .. }, _))
                if body.starts_with(br#"{"action":"SESSION_TIMEOUT""#) =>
            {
                bail!("its token is about to end: for a run this long, raise terminal.token_ttl_seconds")
            }
            decoded => Ok(decoded),
        }
    }

    fn finish(&self, outgoing: &mut Outgoing) {
        self.stomp.finish(outgoing);
    }
}

impl Receiver for Terminals {
    fn ack(&self, token: &[u8], sequence: Option<Sequence>, outgoing: &mut Outgoing) {
        self.stomp.ack(token, sequence, outgoing);
    }
}
