//! One outbound request. It follows no redirect, uses no proxy, and is never repeated.

use std::io;
use std::path::Path;

use anyhow::{Context, ensure};
use ureq::config::Config;
use ureq::http::Uri;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout};
use ureq::{Agent, Error};

use super::policy::AddressPolicy;
use crate::runtime::tls;
use crate::settings::Settings;

const MAX_KEY_SET_BYTES: u64 = 256 * 1024;

pub struct Client(Agent);

/// Gives only the addresses that the policy allows.
#[derive(Debug)]
struct Guard(AddressPolicy);

/// Trusts the authorities in a PEM file, or else the public ones.
pub fn client_tls(ca_file: Option<&Path>) -> anyhow::Result<TlsConfig> {
    let read = |path: &Path| read_roots(path).with_context(|| path.display().to_string());
    let roots = ca_file.map_or(Ok(RootCerts::WebPki), read)?;
    Ok(TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(tls::provider()).build())
}

impl Client {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let tls = client_tls(settings.outbound_ca_file.as_deref()).context("cannot use outbound.ca_file")?;
        let config = Config::builder()
            .tls_config(tls)
            .proxy(None)
            .max_redirects(0)
            .max_idle_connections(0)
            .http_status_as_error(false)
            .timeout_global(Some(settings.outbound_timeout))
            .user_agent(concat!("Tillwire/", env!("CARGO_PKG_VERSION")));
        Ok(Self(Agent::with_parts(
            config.build(),
            DefaultConnector::default(),
            Guard(settings.outbound_policy),
        )))
    }

    /// Gives the status.
    pub fn post(&self, url: &str, body: &[u8]) -> Result<u16, Error> {
        Ok(self.0.post(url).content_type("application/json").send(body)?.status().as_u16())
    }

    pub fn get(&self, url: &str) -> Result<Vec<u8>, Error> {
        let mut response = self.0.get(url).header("Accept", "application/json").call()?;
        if response.status() != 200 {
            return Err(Error::StatusCode(response.status().as_u16()));
        }
        response.body_mut().with_config().limit(MAX_KEY_SET_BYTES).read_to_vec()
    }
}

impl Resolver for Guard {
    fn resolve(
        &self,
        uri: &Uri,
        config: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, Error> {
        let mut allowed = self.empty();
        DefaultResolver::default()
            .resolve(uri, config, timeout)?
            .iter()
            .filter(|address| self.0.allows(address.ip()))
            .for_each(|&address| allowed.push(address));
        let refusal = || {
            io::Error::new(io::ErrorKind::PermissionDenied, "the outbound policy refuses this address").into()
        };
        if allowed.is_empty() { Err(refusal()) } else { Ok(allowed) }
    }
}

fn read_roots(path: &Path) -> anyhow::Result<RootCerts> {
    let pem = std::fs::read(path)?;
    let items = parse_pem(&pem).collect::<Result<Vec<_>, _>>()?;
    let roots: Vec<_> = items
        .into_iter()
        .filter_map(|item| if let PemItem::Certificate(root) = item { Some(root) } else { None })
        .collect();
    ensure!(!roots.is_empty(), "it holds no certificate in PEM form");
    Ok(roots.into())
}
