//! A terminal's configuration, as the dotted keys that CONFIG_UPDATE names.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::value::RawValue;

use crate::json::{self, Members};
use crate::model::Terminal;

/// An object below this depth is one value.
const MAX_DEPTH: usize = 8;
/// Each key may become a message.
const MAX_KEYS: usize = 5000;
const MAX_KEY_BYTES: usize = 256;

/// Whether it is an object, with few enough keys that are short enough.
pub fn is_usable(config: &[u8]) -> bool {
    leaves(config).is_some()
}

/// The keys that differ between two configurations. White space between tokens is no difference.
pub fn changed_keys(old: &[u8], new: &[u8]) -> Vec<String> {
    let (old, new) = (leaves(old).unwrap_or_default(), leaves(new).unwrap_or_default());
    let is_changed = |key: &&String| {
        old.get(*key).map(|value| compact(value)) != new.get(*key).map(|value| compact(value))
    };
    new.keys().chain(old.keys().filter(|key| !new.contains_key(*key))).filter(is_changed).cloned().collect()
}

/// The messages for the keys that changed after `since`. A key that is gone has the value null, and
/// comes first: it may be inside one that has just been set.
pub fn updates(terminal: &Terminal, config: &[u8], since: u64) -> Vec<Vec<u8>> {
    #[derive(Serialize)]
    struct Update<'a> {
        action: &'static str,
        key: &'a str,
        value: Option<&'a RawValue>,
    }
    let values = leaves(config).unwrap_or_default();
    let changed = terminal.changes.iter().filter(|&(_, &version)| version > since);
    let mut updates: Vec<_> = changed
        .map(|(key, _)| Update { action: "CONFIG_UPDATE", key, value: values.get(key).copied() })
        .collect();
    updates.sort_by_key(|update| update.value.is_some());
    updates.iter().map(json::to_vec).collect()
}

fn leaves(config: &[u8]) -> Option<BTreeMap<String, &RawValue>> {
    let (mut leaves, mut objects) = (BTreeMap::new(), vec![(String::new(), 1, json::object(config).ok()?)]);
    while let Some((prefix, depth, Members(members))) = objects.pop() {
        for (name, value) in members {
            let key = Some(format!("{prefix}{name}"))
                .filter(|key| key.len() <= MAX_KEY_BYTES && leaves.len() < MAX_KEYS)?;
            match json::inner::<Members<'_>>(value) {
                Ok(inner) if depth < MAX_DEPTH && !inner.0.is_empty() => {
                    objects.push((key + ".", depth + 1, inner))
                }
                _ => drop(leaves.insert(key, value)),
            }
        }
    }
    Some(leaves)
}

fn compact(value: &RawValue) -> String {
    let (mut is_in_string, mut is_escaped) = (false, false);
    let is_kept = |&character: &char| {
        is_in_string ^= character == '"' && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
        is_in_string || !character.is_ascii_whitespace()
    };
    value.get().chars().filter(is_kept).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_and_dotted_keys_are_the_same_and_layout_is_no_change() {
        let old = br#"{"tipping":{"enabled":false,"rates":[5,10]},"text":"a \" b","gone":1,"big":12345678901234567890}"#;
        let new = br#"{"tipping.enabled":true, "tipping":{"rates":[ 5, 10 ]}, "text":"a \"  b", "big":12345678901234567891}"#;
        assert_eq!(changed_keys(old, new), ["big", "text", "tipping.enabled", "gone"]);
    }
}
