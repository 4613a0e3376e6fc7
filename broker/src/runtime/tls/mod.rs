//! TLS, through rustls: the certificate that all cores share, and each connection's session.

mod session;

use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use anyhow::{Context, anyhow, bail, ensure};
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

pub use self::session::Session;
use crate::settings::{Settings, read_text};

/// A handshake takes the certificate that is current, and a connection keeps going without it.
#[derive(Debug)]
pub struct Certificate {
    chain_file: PathBuf,
    key_file: PathBuf,
    current: RwLock<Arc<CertifiedKey>>,
}

impl Certificate {
    pub fn load(settings: &Settings) -> anyhow::Result<Option<Arc<Self>>> {
        let (chain_file, key_file) = match (settings.tls_cert.clone(), settings.tls_key.clone()) {
            (None, None) => return Ok(None),
            (Some(chain_file), Some(key_file)) => (chain_file, key_file),
            _ => bail!("`tls.cert` and `tls.key` go together; one file may serve as both"),
        };
        let current = RwLock::new(read(&chain_file, &key_file)?);
        Ok(Some(Arc::new(Self { chain_file, key_file, current })))
    }

    /// If the files are unfit, the old certificate stays.
    pub fn reload(&self) -> anyhow::Result<()> {
        let fresh = read(&self.chain_file, &self.key_file)?;
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = fresh;
        Ok(())
    }

    pub fn config(self: &Arc<Self>) -> anyhow::Result<Arc<ServerConfig>> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(self.clone());
        // Tickets let a whole fleet resume its sessions on any core, with nothing kept for each.
        config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        config.ticketer = rustls::crypto::ring::Ticketer::new()?;
        Ok(Arc::new(config))
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.read().unwrap_or_else(PoisonError::into_inner).clone())
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn read(chain_file: &Path, key_file: &Path) -> anyhow::Result<Arc<CertifiedKey>> {
    let read_chain = || {
        let text = read_text(chain_file)?;
        let chain = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>()?;
        ensure!(!chain.is_empty(), "it has no certificate in PEM form");
        Ok(chain)
    };
    let read_key = || match PrivateKeyDer::from_pem_slice(read_text(key_file)?.as_bytes()) {
        Err(pem::Error::NoItemsFound) => bail!("it has no private key in PEM form without a passphrase"),
        key => Ok(key?),
    };
    let (chain_name, key_name) = (chain_file.display(), key_file.display());
    let chain = read_chain().with_context(|| format!("cannot use `tls.cert`, {chain_name}"))?;
    let key = read_key().with_context(|| format!("cannot use `tls.key`, {key_name}"))?;
    CertifiedKey::from_der(chain, key, &provider()).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            anyhow!("{key_name} is not the key of the first certificate in {chain_name}")
        }
        error => anyhow!("cannot use {chain_name} with {key_name}: {error}"),
    })
}
