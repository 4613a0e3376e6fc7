//! SockJS frames: `o` opens, `h` is a heartbeat, `a` has messages, and `c` closes.

use std::fmt::{self, Write};

use serde::de::{Deserializer, SeqAccess, Visitor};
use serde_json::json;

use crate::json;
use crate::model::Messages;
use crate::websocket::CloseCode;

pub fn message(payload: &[u8]) -> String {
    let quoted = json!(String::from_utf8_lossy(payload)).to_string();
    let mut frame = String::with_capacity(quoted.len() + 3);
    frame.push_str("a[");
    for character in quoted.chars() {
        // Some browsers drop or change these unless they are escaped.
        if matches!(character, '\u{200c}'..='\u{200f}' | '\u{2028}'..='\u{202f}' | '\u{2060}'..='\u{206f}' | '\u{feff}' | '\u{fff0}'..='\u{ffff}')
        {
            write!(frame, "\\u{:04x}", u32::from(character)).expect("a String takes any write");
        } else {
            frame.push(character);
        }
    }
    frame + "]"
}

pub fn close(code: CloseCode, reason: &str) -> String {
    format!("c{}", json!([code.0, reason]))
}

/// What a client sends: an array of messages, or one.
pub fn messages(bytes: &[u8]) -> Option<Messages> {
    serde_json::Deserializer::from_str(json::value(bytes).ok()?.get())
        .deserialize_any(Messages::default())
        .ok()
}

impl<'de> Visitor<'de> for Messages {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("strings")
    }

    fn visit_str<E>(mut self, message: &str) -> Result<Self, E> {
        self.push(message);
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut messages: A) -> Result<Self, A::Error> {
        while let Some(message) = messages.next_element::<String>()? {
            self.push(&message);
        }
        Ok(self)
    }
}

/// Joins neighbouring `a` frames, each of which ends its line. No JSON string holds a line feed.
pub fn merged(lines: &[u8]) -> Vec<u8> {
    let mut merged = Vec::with_capacity(lines.len());
    let mut follows_messages = false;
    for line in lines.split_inclusive(|&byte| byte == b'\n') {
        let messages = line.strip_prefix(b"a[");
        match messages.filter(|_| follows_messages) {
            Some(rest) => {
                merged.truncate(merged.len() - b"]\n".len());
                merged.push(b',');
                merged.extend_from_slice(rest);
            }
            None => merged.extend_from_slice(line),
        }
        follows_messages = messages.is_some();
    }
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_escaped_and_merged() {
        let lines =
            format!("o\n{}\n{}\nc[1,\"]\"]\n", message("a\n\0\u{2028}€".as_bytes()), message(b"]\na["));
        assert_eq!(
            String::from_utf8(merged(lines.as_bytes())).unwrap(),
            "o\na[\"a\\n\\u0000\\u2028€\",\"]\\na[\"]\nc[1,\"]\"]\n"
        );
    }
}
