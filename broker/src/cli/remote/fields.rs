//! `FIELD=VALUE` on a command line.

use serde_json::value::{RawValue, to_raw_value};

#[derive(Clone)]
pub struct Field {
    pub name: String,
    pub value: Box<RawValue>,
}

/// A value is text, unless it looks like a switch, an object or a list. After `:=` it is always JSON.
pub fn field(text: &str) -> Result<Field, String> {
    let (name, value) = text.split_once('=').ok_or("a field is NAME=TEXT or NAME:=JSON")?;
    let is_json =
        name.ends_with(':') || matches!(value, "true" | "false" | "null") || value.starts_with(['{', '[']);
    let value = if is_json { serde_json::from_str(value) } else { to_raw_value(value) };
    let value = value.map_err(|error| format!("this is not JSON: {error}"))?;
    Ok(Field { name: name.trim_end_matches(':').to_owned(), value })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_text_unless_it_says_otherwise() {
        let read = |text| field(text).map(|it| format!("{} {}", it.name, it.value)).unwrap();
        let texts = ["id=007", "id:=7.50", "on=true", r#"on:="true""#, "a=b=c", r#"terms={"n": 1}"#];
        assert_eq!(
            texts.map(read),
            [r#"id "007""#, "id 7.50", "on true", r#"on "true""#, r#"a "b=c""#, r#"terms {"n": 1}"#]
        );
        assert!(field("name").is_err() && field("terms={").is_err());
    }
}
