//! Recognising credentials in text that would be logged.

use crate::context::Context;

/// A shorter secret is too likely to be part of an innocent text, or all of one.
const MIN_BYTES: usize = 8;
/// The length of the secrets that the broker makes.
const GENERATED_BYTES: usize = 64;

/// Whether `text` holds the connection's own secret.
pub fn is_in(text: &str, secret: &str) -> bool {
    secret.len() >= MIN_BYTES && text.len() >= secret.len() && text.contains(secret)
}

/// Whether a header's value is any key of the broker's, or its admin token. A look-up costs two hashes,
/// so only a likely header gets one.
pub fn is_credential(cx: &Context<'_>, name: &str, value: &str) -> bool {
    let word = value.rsplit(' ').next().unwrap_or_default();
    let has = |part: &str| {
        name.as_bytes().windows(part.len()).any(|window| window.eq_ignore_ascii_case(part.as_bytes()))
    };
    let is_likely = word.len() == GENERATED_BYTES
        || ["key", "token", "secret", "auth", "pass", "admin"].into_iter().any(has);
    is_likely && (cx.grant(word).is_some() || cx.host.is_admin_token(word))
}
