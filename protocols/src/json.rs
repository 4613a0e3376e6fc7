//! JSON as clients send it. A body is validated and kept as text, never built into a tree.

use std::borrow::Cow;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

pub const TOO_DEEP: &str = "the JSON is nested too deeply (max_json_depth)";

#[derive(Debug, thiserror::Error)]
pub enum JsonError {
    #[error("the JSON is not UTF-8")]
    Encoding,
    #[error("expected a JSON object")]
    NotAnObject,
    #[error(transparent)]
    Syntax(#[from] serde_json::Error),
    #[error("`{path}`: {cause}")]
    Field { path: String, cause: serde_json::Error },
}

/// Validates one JSON value, which may follow a byte order mark.
pub fn value(bytes: &[u8]) -> Result<&RawValue, JsonError> {
    Ok(serde_json::from_str(text(bytes)?)?)
}

/// Reads an object into a struct. On its own, serde would take an array for one as well.
pub fn object<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, JsonError> {
    let text = text(bytes)?;
    if !text.starts_with('{') && !text.trim_start().starts_with('{') {
        return Err(JsonError::NotAnObject);
    }
    // Tracking the path costs time, so it is done only to explain an error.
    serde_json::from_str(text).map_err(|cause| {
        match serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(text)) {
            Err(error) if error.path().iter().len() > 0 => {
                JsonError::Field { path: error.path().to_string(), cause }
            }
            _ => cause.into(),
        }
    })
}

/// Whether arrays and objects are nested more than `max` deep. It does not validate.
pub fn is_deeper(bytes: &[u8], max: usize) -> bool {
    if bytes.len() <= max || memchr::memchr2_iter(b'[', b'{', bytes).nth(max).is_none() {
        return false;
    }
    let (mut depth, mut is_in_string, mut is_escaped) = (0_usize, false, false);
    bytes.iter().any(|&byte| {
        match byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'"' => is_in_string = !is_in_string,
            _ if is_in_string => is_escaped = byte == b'\\',
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > max
    })
}

/// Reads a count. Languages with one type of number may write it as `20.0`.
pub fn count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u32>, D::Error> {
    let whole = |number: f64| Some(number as u32).filter(|&count| f64::from(count) == number);
    let wrong = || serde::de::Error::custom("expected a whole number that is not negative");
    Option::<f64>::deserialize(deserializer)?.map(|number| whole(number).ok_or_else(wrong)).transpose()
}

/// Reads an object that is part of a larger document.
pub fn inner<'a, T: Deserialize<'a>>(value: &'a RawValue) -> Result<T, JsonError> {
    object(value.get().as_bytes())
}

/// The text of a string or a number: clients use both for ids.
pub fn scalar(value: &RawValue) -> Option<Cow<'_, str>> {
    match value.get().as_bytes().first()? {
        b'"' if !value.get().contains('\\') => Some(Cow::Borrowed(&value.get()[1..value.get().len() - 1])),
        b'"' => serde_json::from_str(value.get()).ok().map(Cow::Owned),
        b'-' | b'0'..=b'9' => Some(Cow::Borrowed(value.get())),
        _ => None,
    }
}

pub fn to_vec(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("our own types have only string keys")
}

pub fn push(out: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(out, value).expect("our own types have only string keys");
}

/// An object that has members, with `"late": true` as its last.
pub fn marked_late(object: &[u8]) -> Vec<u8> {
    let object = without_mark(object).trim_ascii_end();
    [object.strip_suffix(b"}").unwrap_or(object), br#","late":true}"#].concat()
}

/// An object without the members of this name, if it had any.
pub fn without_member(object: &[u8], name: &str) -> Option<Vec<u8>> {
    let Members(mut members) = self::object(object).ok()?;
    let dropped = members.extract_if(.., |(key, _)| key == name).count();
    (dropped > 0).then(|| to_vec(&Members(members)))
}

/// Valid JSON, with each string that `is_secret` takes for one replaced by `"[withheld]"`.
pub fn withholding(text: &[u8], is_secret: impl Fn(&str) -> bool) -> Vec<u8> {
    let (mut out, mut rest) = (Vec::with_capacity(text.len()), text);
    while let Some(start) = memchr::memchr(b'"', rest) {
        let mut strings = serde_json::Deserializer::from_slice(&rest[start..]).into_iter::<String>();
        let is_withheld = strings.next().is_some_and(|string| string.is_ok_and(|string| is_secret(&string)));
        let mut is_escaped = false;
        let closes = |&byte: &u8| {
            !std::mem::replace(&mut is_escaped, false) && {
                is_escaped = byte == b'\\';
                byte == b'"'
            }
        };
        let end = rest[start + 1..].iter().position(closes).map_or(rest.len(), |length| start + length + 2);
        out.extend_from_slice(&rest[..if is_withheld { start } else { end }]);
        out.extend_from_slice(if is_withheld { br#""[withheld]""# } else { b"" });
        rest = &rest[end..];
    }
    out.extend_from_slice(rest);
    out
}

/// Drops a byte order mark.
pub fn without_mark(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
}

/// An object's members in their order, with their values untouched.
pub struct Members<'a>(pub Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

impl Serialize for Members<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

/// A body inside a JSON document: as it is if it is JSON, or else as a string, marked.
#[derive(Serialize)]
pub struct Body<'a> {
    body: Form<'a>,
    encoding: &'static str,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Form<'a> {
    Json(&'a RawValue),
    Text(Cow<'a, str>),
}

impl<'a> Body<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let json = simdutf8::basic::from_utf8(bytes)
            .ok()
            .and_then(|text| serde_json::from_str::<&RawValue>(text).ok());
        // White space around an object is layout. Around a number it may well be the content of a text.
        let json =
            json.filter(|value| value.get().len() == bytes.len() || value.get().starts_with(['{', '[']));
        json.map_or_else(|| Self::opaque(bytes), |value| Self { body: Form::Json(value), encoding: "json" })
    }

    /// As [`Self::new`], but JSON that spans lines is a string too.
    pub fn on_one_line(bytes: &'a [u8]) -> Self {
        if memchr::memchr2(b'\n', b'\r', bytes).is_some() { Self::opaque(bytes) } else { Self::new(bytes) }
    }

    fn opaque(bytes: &'a [u8]) -> Self {
        use base64::prelude::{BASE64_STANDARD, Engine};
        match simdutf8::basic::from_utf8(bytes) {
            Ok(text) => Self { body: Form::Text(text.into()), encoding: "text" },
            Err(_) => Self { body: Form::Text(BASE64_STANDARD.encode(bytes).into()), encoding: "base64" },
        }
    }
}

fn text(bytes: &[u8]) -> Result<&str, JsonError> {
    simdutf8::basic::from_utf8(without_mark(bytes)).map_err(|_| JsonError::Encoding)
}
