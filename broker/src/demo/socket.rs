//! A demo client's WebSocket.

use std::net::TcpStream;

use anyhow::{Result, bail};
use serde_json::Value;
use tungstenite::client::ClientRequestBuilder;
use tungstenite::stream::MaybeTlsStream;
use tungstenite::{Message, WebSocket};

use super::Props;

pub struct Socket(WebSocket<MaybeTlsStream<TcpStream>>);

impl Socket {
    pub fn open(props: &Props, path: &str, bearer: Option<&str>) -> Result<Self> {
        let mut request =
            ClientRequestBuilder::new((props.backend.url.replacen("http", "ws", 1) + path).parse()?);
        if let Some(token) = bearer {
            request = request.with_header("Authorization", format!("Bearer {token}"));
        }
        Ok(Self(tungstenite::connect(request)?.0))
    }

    pub fn send(&mut self, message: impl ToString) -> Result<()> {
        Ok(self.0.send(Message::text(message.to_string()))?)
    }

    pub fn text(&mut self) -> Result<String> {
        loop {
            match self.0.read()? {
                Message::Text(text) => return Ok(text.to_string()),
                Message::Close(_) => bail!("the broker has closed the connection"),
                _ => {}
            }
        }
    }

    pub fn json(&mut self) -> Result<Value> {
        Ok(serde_json::from_str(&self.text()?)?)
    }
}
