//! A tag's fields: their definitions, and changes to them in each of the API's four forms.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::error::Error;
use crate::json;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Definitions {
    #[serde(default)]
    pub boolean_fields: Vec<BooleanField>,
    #[serde(default)]
    pub integer_fields: Vec<IntegerField>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BooleanField {
    pub key: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct IntegerField {
    pub key: String,
    pub min_value: i32,
    pub max_value: i32,
}

/// This is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum FieldChange {
    Boolean {
        key: String,
        value: bool,
    },
    Absolute {
        key: String,
        value: i32,
    },
    /// The range comes along, since the result is known only at the tap.
    Relative {
        field: IntegerField,
        by: i64,
    },
}

#[derive(Deserialize)]
struct Asked<'a> {
    key: String,
    #[serde(borrow)]
    value: &'a RawValue,
    r#type: Option<String>,
    operation: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, bound(deserialize = "'de: 'a"))]
struct Grouped<'a> {
    #[serde(alias = "booleanFields")]
    boolean_field_changes: Option<Vec<Asked<'a>>>,
    #[serde(alias = "integerFields")]
    integer_field_changes: Option<Vec<Asked<'a>>>,
}

impl Definitions {
    pub(super) fn read(value: &RawValue) -> Result<Self, String> {
        let fields: Self = json::inner(value).map_err(|error| format!("fields: {error}"))?;
        let keys = fields
            .boolean_fields
            .iter()
            .map(|field| &field.key)
            .chain(fields.integer_fields.iter().map(|field| &field.key));
        let keys: Vec<&String> = keys.collect();
        let is_repeated = |(index, key): (usize, &&String)| keys[..index].contains(key);
        if keys.len() > 256
            || keys.iter().any(|key| !(1..=128).contains(&key.len()))
            || keys.iter().enumerate().any(is_repeated)
        {
            return Err("fields: there are up to 256, each with its own key of 1 to 128 bytes".to_owned());
        }
        match fields.integer_fields.iter().find(|field| field.min_value > field.max_value) {
            Some(field) => Err(format!("fields: the minValue of {:?} is above its maxValue", field.key)),
            None => Ok(fields),
        }
    }

    /// Reads `fields` or `fieldChanges`: a list, or lists by data type.
    pub(super) fn changes(&self, value: &RawValue) -> Result<Vec<FieldChange>, Error> {
        let asked: Vec<Asked<'_>> = if value.get().starts_with('{') {
            let Grouped { boolean_field_changes, integer_field_changes } = json::inner(value)?;
            boolean_field_changes.into_iter().chain(integer_field_changes).flatten().collect()
        } else {
            serde_json::from_str(value.get()).map_err(json::JsonError::from)?
        };
        if asked.len() > 1000 {
            return Err(Error::bad_request("There are too many field changes"));
        }
        asked
            .into_iter()
            .map(|asked| {
                self.change(&asked)
                    .map_err(|why| Error::bad_request(format!("The field {:?} {why}", asked.key)))
            })
            .collect()
    }

    fn change(&self, asked: &Asked<'_>) -> Result<FieldChange, String> {
        let (key, how) =
            (asked.key.clone(), asked.r#type.as_deref().or(asked.operation.as_deref()).unwrap_or("Set"));
        let text = json::scalar(asked.value).unwrap_or(asked.value.get().into());
        if self.boolean_fields.iter().any(|field| field.key == key) {
            return match (how, &*text) {
                ("Set" | "BooleanSet", "true" | "1") => Ok(FieldChange::Boolean { key, value: true }),
                ("Set" | "BooleanSet", "false" | "0") => Ok(FieldChange::Boolean { key, value: false }),
                _ => Err("is boolean, and can only be set to true or false".to_owned()),
            };
        }
        let field = self.integer_fields.iter().find(|field| field.key == key).ok_or("does not exist")?;
        let value: i32 =
            text.strip_suffix(".0").unwrap_or(&text).parse().map_err(|_| "needs a whole number")?;
        let by = match how {
            "Set" | "Absolute" | "IntegerAbsolute" if field.holds(value.into()) => {
                return Ok(FieldChange::Absolute { key, value });
            }
            "Set" | "Absolute" | "IntegerAbsolute" => return Err(field.rule()),
            "Relative" | "IntegerRelative" | "Increment" => i64::from(value),
            "Decrement" => -i64::from(value),
            _ => return Err("is an integer, and has no such type of change".to_owned()),
        };
        let can_fit = by.abs() <= i64::from(field.max_value) - i64::from(field.min_value);
        if can_fit { Ok(FieldChange::Relative { field: field.clone(), by }) } else { Err(field.rule()) }
    }
}

impl IntegerField {
    /// The value on a tag that has never had this field set.
    pub fn initial(&self) -> i32 {
        0.clamp(self.min_value, self.max_value)
    }

    pub fn holds(&self, value: i64) -> bool {
        (self.min_value.into()..=self.max_value.into()).contains(&value)
    }

    pub fn rule(&self) -> String {
        format!("must stay between {} and {}", self.min_value, self.max_value)
    }
}
