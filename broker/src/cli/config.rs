//! `broker config …`.

use std::io::Write;

use super::serve::Arguments;
use crate::runtime;
use crate::settings::{ENTRIES, Entry};

pub const EXAMPLES: &str = "Examples:
  broker config defaults > tillwire.toml
  broker config check --config tillwire.toml";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Tries the settings that `serve` would get from the same flags and environment, and starts nothing
    Check(Arguments),
    /// Prints every setting at its default, as a TOML file
    Defaults {
        /// Print the manual's table instead
        #[arg(long)]
        markdown: bool,
    },
}

pub fn run(command: Command, out: &mut impl Write) -> anyhow::Result<()> {
    match command {
        Command::Check(arguments) => {
            let settings = arguments.settings()?;
            let (runtime, data) = (runtime::check(&settings)?.name(), settings.data.display());
            writeln!(out, "The settings are sound (runtime: {runtime}, data: {data}).")?;
        }
        Command::Defaults { markdown: true } => {
            writeln!(out, "| Setting | Default | Meaning |\n|---|---|---|")?;
            for Entry { key, default, meaning, .. } in ENTRIES {
                writeln!(out, "| `{key}` | `{default}` | {meaning} |")?;
            }
        }
        Command::Defaults { markdown: false } => {
            for Entry { key, default, meaning, .. } in ENTRIES {
                let value = default.parse().unwrap_or_else(|_| toml::Value::from(*default));
                writeln!(out, "# {meaning}\n{key} = {value}\n")?;
            }
        }
    }
    Ok(())
}
