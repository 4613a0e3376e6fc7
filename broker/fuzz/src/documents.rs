//! Targets for texts: JSON, and what an operator types.

use std::io::Write;

use serde_json::Value;
use tillwire_broker::cli;
use tillwire_broker::settings::Settings;
use tillwire_protocols::json;

/// Our own scanners must agree with serde_json's tree.
pub fn json(input: &[u8]) {
    let is_deep = json::is_deeper(input, 3);
    assert!(!json::to_vec(&json::Body::on_one_line(input)).contains(&b'\n'));
    let Ok(tree) = serde_json::from_slice::<Value>(input) else { return };
    // A repeated name hides its first value from the tree.
    assert!(is_deep || depth(&tree) <= 3);
    assert_eq!(json::is_deeper(tree.to_string().as_bytes(), 3), depth(&tree) > 3);
    assert_eq!(json::withholding(input, |_| false), input);
    let withheld = json::withholding(input, |text| text == "secret");
    assert!(
        !serde_json::from_slice::<Value>(&withheld)
            .expect("it stays JSON")
            .to_string()
            .contains(r#":"secret""#)
    );
    if let Value::Object(mut members) = tree {
        let without = json::without_member(input, "apiKey")
            .map(|text| serde_json::from_slice(&text).expect("it is JSON"));
        assert_eq!(without, members.remove("apiKey").map(|_| members));
    }
}

pub fn settings(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let _ = cli::time(&text);
    // An address may be a name, which would be looked up. The file may spell its key with escapes, or in UTF-16.
    if ["listen", "\\u", "\\x"].iter().any(|word| text.replace('\0', "").to_lowercase().contains(word)) {
        return;
    }
    let (mut settings, mut file) =
        (Settings::standard(), tempfile::NamedTempFile::new().expect("there is room"));
    file.write_all(input).expect("there is room");
    let _ = settings.read_file(file.path());
    for (key, value) in text.lines().filter_map(|line| line.split_once('=')) {
        let _ = settings.set(key.trim(), value);
        let _ = settings.read_environment([(key.into(), value.into())].into_iter());
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
