//! Settings: their defaults, then a TOML file, then the environment, then the command line.

mod sources;
mod table;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

pub use sources::read_text;
pub use table::{ENTRIES, Entry};
use tillwire_protocols::Limits;
pub use values::peer_address;

use crate::keeper::Retention;
use crate::runtime::AddressPolicy;
use crate::shard::Policy;

#[derive(Clone, Default)]
pub struct Settings {
    pub data: PathBuf,
    pub listen: Vec<SocketAddr>,
    /// `None` means that `listen` speaks TLS, if there is a certificate.
    pub tls_listen: Option<Vec<SocketAddr>>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub stomp_listen: Vec<SocketAddr>,
    pub stomp_tls_listen: Vec<SocketAddr>,
    pub cores: Option<u16>,
    pub shards: Option<u16>,
    pub runtime: Option<Runtime>,
    pub max_connections: usize,
    pub max_unauthenticated: usize,
    pub max_failed_logins: u32,
    pub max_buffer_bytes: Option<usize>,
    pub shutdown_grace: Duration,
    pub segment_bytes: u64,
    pub block_bytes: Option<usize>,
    pub cache_bytes: usize,
    pub reserve_bytes: u64,
    pub checkpoint_bytes: u64,
    pub retention: Retention,
    pub cluster: Cluster,
    pub outbound_policy: AddressPolicy,
    pub outbound_timeout: Duration,
    pub outbound_ca_file: Option<PathBuf>,
    pub has_json_diagnostics: bool,
    pub diagnostics_level: Option<tracing::Level>,
    /// Only the environment gives it, since a command line is public.
    pub admin_token: Option<String>,
    pub limits: Limits,
    pub policy: Policy,
}

#[derive(Clone, Default)]
pub struct Cluster {
    pub peer: Option<String>,
    pub listen: Option<SocketAddr>,
    pub token: Option<String>,
    pub election: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Runtime {
    IoUring,
    Epoll,
}

#[derive(Debug, thiserror::Error)]
pub enum SettingError {
    #[error("there is no setting {key:?}; the nearest is `{nearest}`")]
    Unknown { key: String, nearest: &'static str },
    #[error("`{key}` must be {expected}, not {value:?}")]
    Wrong { key: &'static str, expected: String, value: String },
}

impl Settings {
    /// Each setting at the default that the manual gives.
    pub fn standard() -> Self {
        let mut settings = Self::default();
        for entry in ENTRIES {
            settings.set(entry.key, entry.default).expect("each default is a valid value");
        }
        settings
    }

    pub fn derived(&self) -> PathBuf {
        self.data.join("derived")
    }

    pub fn set(&mut self, key: &str, value: &str) -> Result<(), SettingError> {
        let entry = ENTRIES
            .iter()
            .find(|entry| entry.key == key || (entry.is_vendors() && entry.key.eq_ignore_ascii_case(key)));
        let entry =
            entry.ok_or_else(|| SettingError::Unknown { key: key.to_owned(), nearest: nearest(key) })?;
        (entry.set)(self, value).map_err(|expected| SettingError::Wrong {
            key: entry.key,
            expected,
            value: if entry.key.ends_with(".token") { "(withheld)" } else { value }.to_owned(),
        })
    }
}

impl Runtime {
    pub fn name(self) -> &'static str {
        match self {
            Self::IoUring => "io_uring",
            Self::Epoll => "epoll",
        }
    }
}

/// The key that looks most like `text`. A key's last word counts on its own too,
/// for one that was put in the wrong table.
fn nearest(text: &str) -> &'static str {
    let text = text.to_lowercase();
    let last = |key: &'_ str| key.rsplit('.').next().unwrap_or_default().to_owned();
    let likeness = |key: &str| {
        let of_last = strsim::normalized_damerau_levenshtein(&last(key), &last(&text));
        strsim::normalized_damerau_levenshtein(&key.to_lowercase(), &text).max(0.9 * of_last)
    };
    let scored = ENTRIES.iter().map(|entry| (entry.key, likeness(entry.key)));
    scored.rev().max_by(|left, right| left.1.total_cmp(&right.1)).expect("there are settings").0
}
