use std::path::Path;

/// Checks that every row of a folder's `rules.md` names tests as `file::function`, and that they exist.
pub fn check_rule_table(folder: &str) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/serve").join(folder);
    let table = std::fs::read_to_string(folder.join("rules.md")).unwrap();
    let rows: Vec<_> =
        table.lines().filter(|line| line.starts_with("| ") && !line.starts_with("| Rule")).collect();
    assert!(!rows.is_empty());
    for row in rows {
        let tests: Vec<_> = row.rsplit('|').nth(1).unwrap().split('`').skip(1).step_by(2).collect();
        assert!(!tests.is_empty(), "{row}");
        for (file, name) in tests.into_iter().map(|test| test.split_once("::").unwrap()) {
            let source = std::fs::read_to_string(folder.join(format!("{file}.rs"))).unwrap();
            let before = source.split_once(&format!("\nfn {name}(")).map_or("", |(before, _)| before);
            let mut attributes = before.lines().rev().take_while(|line| line.starts_with("#["));
            let is_trial = source.contains(&format!("Trial::test(format!(\"{name}"));
            assert!(attributes.any(|line| line == "#[test]") || is_trial, "{file}::{name} is no test");
        }
    }
}
