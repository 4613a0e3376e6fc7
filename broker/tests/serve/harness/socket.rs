use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use serde_json::Value;
use tungstenite::client::IntoClientRequest;
use tungstenite::protocol::WebSocketConfig;
use tungstenite::{Error, HandshakeError, Message, WebSocket};

use super::{Broker, PATIENCE};

pub struct Socket {
    pub inner: WebSocket<TcpStream>,
    pub subprotocol: Option<String>,
}

impl Broker {
    pub fn tcp(&self) -> TcpStream {
        let stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream
    }

    /// A refused upgrade gives its status and body.
    pub fn upgrade(&self, path: &str, headers: &[(&'static str, &str)]) -> Result<Socket, (u16, Value)> {
        let mut request = format!("ws://{}{path}", self.address).into_client_request().unwrap();
        for (name, value) in headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        let config = WebSocketConfig::default().read_buffer_size(4096);
        match tungstenite::client::client_with_config(request, self.tcp(), Some(config)) {
            Ok((inner, response)) => {
                let subprotocol = response
                    .headers()
                    .get("sec-websocket-protocol")
                    .map(|it| it.to_str().unwrap().to_owned());
                Ok(Socket { inner, subprotocol })
            }
            Err(HandshakeError::Failure(Error::Http(response))) => {
                let body = serde_json::from_slice(response.body().as_deref().unwrap_or_default());
                Err((response.status().as_u16(), body.unwrap_or_default()))
            }
            Err(error) => panic!("{error}"),
        }
    }
}

/// Sends `parts` one by one and then nothing more, and returns all that comes back.
pub fn raw_exchange(broker: &Broker, parts: &[&[u8]]) -> String {
    let (mut stream, mut answer) = (broker.tcp(), Vec::new());
    parts.iter().for_each(|part| stream.write_all(part).unwrap());
    stream.shutdown(Shutdown::Write).unwrap();
    stream.read_to_end(&mut answer).unwrap();
    String::from_utf8_lossy(&answer).into_owned()
}

impl Socket {
    pub fn send(&mut self, text: &str) {
        self.inner.send(Message::text(text)).unwrap();
    }

    pub fn send_binary(&mut self, bytes: &[u8]) {
        self.inner.send(Message::binary(bytes.to_vec())).unwrap();
    }

    /// The next message that is not a ping or a pong.
    #[track_caller]
    pub fn next(&mut self) -> Message {
        loop {
            match self.inner.read().unwrap() {
                Message::Ping(_) | Message::Pong(_) => {}
                message => return message,
            }
        }
    }

    /// Expects a close frame, and gives its code.
    #[track_caller]
    pub fn close_code(&mut self) -> u16 {
        match self.next() {
            Message::Close(Some(frame)) => frame.code.into(),
            other => panic!("expected a close frame, not {other:?}"),
        }
    }
}
