//! A terminal's configuration, as the dotted keys that CONFIG_UPDATE names.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::value::RawValue;

use crate::json::{self, Members};
use crate::model::Terminal;

/// An object below this depth is one value.
const MAX_DEPTH: usize = 8;

/// The keys that differ between two configurations. White space between tokens is no difference.
pub fn changed_keys(old: &[u8], new: &[u8]) -> Vec<String> {
    let (old, new) = (leaves(old), leaves(new));
    let is_changed = |key: &&String| {
        old.get(*key).map(|value| compact(value)) != new.get(*key).map(|value| compact(value))
    };
    new.keys().chain(old.keys().filter(|key| !new.contains_key(*key))).filter(is_changed).cloned().collect()
}

/// The messages for the keys that changed after `since`. A key that is gone has the value null.
pub fn updates(terminal: &Terminal, config: &[u8], since: u64) -> Vec<Vec<u8>> {
    #[derive(Serialize)]
    struct Update<'a> {
        action: &'static str,
        key: &'a str,
        value: Option<&'a RawValue>,
    }
    let values = leaves(config);
    let changed = terminal.changes.iter().filter(|&(_, &version)| version > since);
    changed
        .map(|(key, _)| {
            json::to_vec(&Update { action: "CONFIG_UPDATE", key, value: values.get(key).copied() })
        })
        .collect()
}

fn leaves(config: &[u8]) -> BTreeMap<String, &RawValue> {
    let mut leaves = BTreeMap::new();
    let mut objects: Vec<_> =
        json::object(config).map(|members| (String::new(), 1, members)).into_iter().collect();
    while let Some((prefix, depth, Members(members))) = objects.pop() {
        for (name, value) in members {
            match json::inner::<Members<'_>>(value) {
                Ok(inner) if depth < MAX_DEPTH && !inner.0.is_empty() => {
                    objects.push((format!("{prefix}{name}."), depth + 1, inner))
                }
                _ => drop(leaves.insert(format!("{prefix}{name}"), value)),
            }
        }
    }
    leaves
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
