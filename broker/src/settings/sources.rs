//! Reads settings from a file and from the environment.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use toml::{Table, Value};

use super::{ENTRIES, Entry, Settings};
use crate::keyring::ADMIN_TOKEN_VARIABLE;

const PREFIX: &str = "TILLWIRE_";
/// These are for the commands that call a broker.
const CLIENT_VARIABLES: [&str; 3] = ["TILLWIRE_URL", "TILLWIRE_KEY", "TILLWIRE_TENANT"];
const MIN_ADMIN_TOKEN_CHARACTERS: usize = 16;

impl Settings {
    pub fn read_file(&mut self, path: &Path) -> anyhow::Result<()> {
        let mut read = || self.read_table("", &read_text(path)?.parse()?);
        read().with_context(|| format!("cannot use the settings in {}", path.display()))
    }

    pub fn read_environment(
        &mut self,
        variables: impl Iterator<Item = (OsString, OsString)>,
    ) -> anyhow::Result<()> {
        let mut variables: Vec<_> =
            variables.filter_map(|(name, value)| Some((name.into_string().ok()?, value))).collect();
        // Our own prefix wins over a vendor's bare name.
        variables.sort_by_key(|(name, _)| (name.starts_with(PREFIX), name.clone()));
        for (name, value) in variables {
            self.read_variable(&name, value)
                .with_context(|| format!("cannot use the environment variable {name}"))?;
        }
        Ok(())
    }

    fn read_table(&mut self, prefix: &str, table: &Table) -> anyhow::Result<()> {
        for (name, value) in table {
            let key = format!("{prefix}{name}");
            match value {
                Value::Table(inner) if ENTRIES.iter().all(|entry| entry.key != key) => {
                    self.read_table(&format!("{key}."), inner)?
                }
                Value::Array(items)
                    if (key == "cors.origins" || key.ends_with("listen"))
                        && items.iter().all(Value::is_str) =>
                {
                    self.set(&key, &items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(","))?;
                }
                Value::String(text) => self.set(&key, text)?,
                Value::Integer(_) | Value::Float(_) | Value::Boolean(_) if key != "data" => {
                    self.set(&key, &value.to_string())?
                }
                _ => {
                    let is_known = ENTRIES.iter().any(|entry| entry.key == key);
                    ensure!(!is_known, "`{key}` cannot be of the type {}", value.type_str());
                    self.set(&key, "")?;
                }
            }
        }
        Ok(())
    }

    fn read_variable(&mut self, name: &str, value: OsString) -> anyhow::Result<()> {
        let text = || value.to_str().context("it is not UTF-8");
        if name == ADMIN_TOKEN_VARIABLE {
            let token = text()?.trim();
            ensure!(
                token.is_empty() || token.bytes().all(|byte| byte.is_ascii_graphic()),
                "a token is ASCII without spaces"
            );
            if (1..MIN_ADMIN_TOKEN_CHARACTERS).contains(&token.len()) {
                tracing::warn!(
                    "{name} is easy to guess: give it {MIN_ADMIN_TOKEN_CHARACTERS} characters or more"
                );
            }
            self.admin_token = (!token.is_empty()).then(|| token.to_owned());
        } else if let Some(entry) = ENTRIES.iter().find(|entry| entry.has_variable(name)) {
            self.set(entry.key, text()?)?;
        } else if name.starts_with(PREFIX) && !CLIENT_VARIABLES.contains(&name) {
            // Kubernetes and Docker set variables such as TILLWIRE_PORT for a service of this name.
            let is_link = ["SERVICE_", "PORT"].iter().any(|word| name[PREFIX.len()..].starts_with(word));
            let known = ENTRIES.iter().map(Entry::variable).chain([ADMIN_TOKEN_VARIABLE.to_owned()]);
            let nearest =
                known.min_by_key(|known| strsim::damerau_levenshtein(known, name)).unwrap_or_default();
            if !is_link && strsim::damerau_levenshtein(&nearest, name) <= 2 {
                bail!("there is no such setting; the nearest is {nearest}");
            } else if !is_link {
                tracing::warn!("{name} is not a setting, and is ignored; the nearest is {nearest}");
            }
        }
        Ok(())
    }
}

impl Entry {
    fn variable(&self) -> String {
        format!("{PREFIX}{}", self.key.to_uppercase().replace(['.', '-'], "_"))
    }

    pub(super) fn is_vendors(&self) -> bool {
        ["ws", "WS_", "NOTIFY_WS_"].iter().any(|start| self.key.starts_with(start))
    }

    /// The names from the vendors' documents work without the prefix too.
    fn has_variable(&self, name: &str) -> bool {
        let is_bare =
            || name.eq_ignore_ascii_case(self.key) || self.variable().strip_prefix(PREFIX) == Some(name);
        name == self.variable() || (self.is_vendors() && is_bare())
    }
}

/// Windows editors write a byte order mark, and some write UTF-16.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let bytes = std::fs::read(path)?;
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>())
            .ok()
            .filter(|_| odd.is_empty())
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [1..=255, 0, ..] => wide(&bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => wide(&bytes, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).ok().map(str::to_owned),
    };
    text.context("the file is neither UTF-8 nor UTF-16; save it as UTF-8")
}
