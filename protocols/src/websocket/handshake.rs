//! The opening handshake.

use base64::prelude::{BASE64_STANDARD, Engine};
use tungstenite::handshake::derive_accept_key;

use crate::http::{Problem, Request, Response};

/// An upgrade request that is in order.
pub struct Handshake {
    accept: String,
    subprotocol: Option<&'static str>,
    /// Whether SockJS frames follow, inside the WebSocket's.
    pub is_sockjs: bool,
}

impl Handshake {
    /// Checks the request, and picks the first of `subprotocols` that it offers.
    pub fn check(request: &Request<'_>, subprotocols: &[&'static str]) -> Result<Self, Response> {
        let upgrade_required = |detail: &str| {
            let response = Response::from(Problem::new(426, detail));
            response
                .with_header("Connection", "Upgrade")
                .with_header("Upgrade", "websocket")
                .with_header("Sec-WebSocket-Version", "13")
        };
        if request.method != "GET" {
            return Err(Response::method_not_allowed("GET"));
        }
        let upgrades =
            request.has_token("upgrade", "websocket") && request.has_token("connection", "upgrade");
        if !upgrades || request.is_http_1_0 {
            return Err(upgrade_required("this path takes a WebSocket upgrade over HTTP/1.1"));
        }
        if request.header("sec-websocket-version") != Some("13") {
            return Err(upgrade_required("the WebSocket version must be 13"));
        }
        let key = request.header("sec-websocket-key").unwrap_or_default();
        if !BASE64_STANDARD.decode(key).is_ok_and(|nonce| nonce.len() == 16) {
            return Err(Problem::new(400, "Sec-WebSocket-Key must be 16 bytes in base64").into());
        }
        let offered = |name: &&str| request.tokens("sec-websocket-protocol").any(|token| token == *name);
        let subprotocol = subprotocols.iter().copied().find(offered);
        Ok(Self { accept: derive_accept_key(key.as_bytes()), subprotocol, is_sockjs: false })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n");
        out.extend_from_slice(b"Connection: Upgrade\r\nSec-WebSocket-Accept: ");
        out.extend_from_slice(self.accept.as_bytes());
        if let Some(subprotocol) = self.subprotocol {
            out.extend_from_slice(b"\r\nSec-WebSocket-Protocol: ");
            out.extend_from_slice(subprotocol.as_bytes());
        }
        out.extend_from_slice(b"\r\n\r\n");
    }
}
