//! JSON Schemas from a short notation.
//!
//! ```text
//! shape = one ("|" one)*
//! one   = "{" (name "?"? ":" shape ","?)* "..."? "}" | "[" shape "]" | "'" text "'" | type | Name
//! ```
//!
//! A type is one of JSON Schema's, `any` or `bytes`. A name in capitals is a shape of the document's own.
//! Without `...`, an object has no other members.

use serde_json::{Map, Value, json};

/// The shapes are the broker's own, so a malformed one is a bug, which a test finds.
pub fn schema(text: &str) -> Value {
    let mut reader = Reader(text);
    let schema = reader.shape();
    assert!(reader.0.trim().is_empty(), "this is left of a shape: {}", reader.0);
    schema
}

struct Reader<'a>(&'a str);

impl<'a> Reader<'a> {
    fn shape(&mut self) -> Value {
        let mut choices = vec![self.one()];
        while self.takes("|") {
            choices.push(self.one());
        }
        let words: Option<Vec<Value>> = choices.iter().map(|choice| choice.get("const").cloned()).collect();
        match words {
            Some(words) => json!({ "type": "string", "enum": words }),
            None if choices.len() == 1 => choices.remove(0),
            None => json!({ "anyOf": choices }),
        }
    }

    fn one(&mut self) -> Value {
        if self.takes("{") {
            return self.object();
        }
        if self.takes("[") {
            let items = self.shape();
            self.needs("]");
            return json!({ "type": "array", "items": items });
        }
        if self.takes("'") {
            let word = self.word();
            self.needs("'");
            return json!({ "const": word });
        }
        match self.word() {
            "any" => json!({}),
            "bytes" => json!({ "type": "string", "format": "binary" }),
            word @ ("string" | "integer" | "number" | "boolean" | "null" | "object") => {
                json!({ "type": word })
            }
            name => json!({ "$ref": format!("#/components/schemas/{name}") }),
        }
    }

    fn object(&mut self) -> Value {
        let (mut properties, mut required, mut is_open) = (Map::new(), Vec::new(), false);
        while !self.takes("}") {
            is_open = self.takes("...");
            if !is_open {
                let name = self.word();
                required.extend((!self.takes("?")).then_some(name));
                self.needs(":");
                properties.insert(name.to_owned(), self.shape());
                self.takes(",");
            }
        }
        json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": is_open })
    }

    fn word(&mut self) -> &'a str {
        let text = self.0.trim_start();
        let word;
        (word, self.0) =
            text.split_at(text.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(text.len()));
        assert!(!word.is_empty(), "a word must come here: {text}");
        word
    }

    fn takes(&mut self, token: &str) -> bool {
        self.0.trim_start().strip_prefix(token).map(|rest| self.0 = rest).is_some()
    }

    fn needs(&mut self, token: &str) {
        assert!(self.takes(token), "`{token}` must come here: {}", self.0);
    }
}
