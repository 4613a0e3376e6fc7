//! Where a server is, and whom to trust there.

use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{fmt, io};

use anyhow::{Context, Result, bail, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use ureq::Agent;
use ureq::http::Uri;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::socket::Socket;

const NODE_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Target {
    /// One, or a cluster's, which take turns.
    nodes: Arc<[Node]>,
    turn: Arc<AtomicUsize>,
}

pub(crate) struct Node {
    authority: String,
    addresses: Vec<SocketAddr>,
    tls: Option<Trust>,
}

#[derive(Clone)]
struct Trust {
    name: ServerName<'static>,
    config: Arc<ClientConfig>,
    /// The same authorities, for REST calls.
    roots: RootCerts,
}

impl Target {
    /// Each address is `host:port`, `http://host:port` or `https://host:port`, with commas between them. TLS
    /// trusts the authorities in `ca_file`, or else the public ones.
    pub fn new(addresses: &str, ca_file: Option<&Path>) -> Result<Self> {
        let nodes =
            addresses.split(',').map(|address| Node::new(address.trim(), ca_file)).collect::<Result<_>>()?;
        Ok(Self { nodes, turn: Arc::default() })
    }

    pub(crate) fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The node whose turn it is, and how long to wait for it. Of several, one that hangs is soon passed over.
    pub(crate) fn next(&self, patience: Duration) -> (&Node, Duration) {
        let node = &self.nodes[self.turn.fetch_add(1, Ordering::Relaxed) % self.nodes.len()];
        (node, if self.nodes.len() > 1 { patience.min(NODE_PATIENCE) } else { patience })
    }

    pub(crate) fn authority(&self) -> &str {
        &self.nodes[0].authority
    }
}

impl Node {
    fn new(address: &str, ca_file: Option<&Path>) -> Result<Self> {
        let malformed =
            || format!("the address {address:?} is not host:port, http://host:port or https://host:port");
        let uri: Uri = address.parse().ok().with_context(malformed)?;
        let (is_secure, usual_port) = match uri.scheme_str() {
            None => (false, None),
            Some("http") => (false, Some(80)),
            Some("https") => (true, Some(443)),
            Some(_) => bail!(malformed()),
        };
        let (authority, host) = uri.authority().zip(uri.host()).with_context(malformed)?;
        let port = if authority == host { usual_port } else { uri.port_u16() }.with_context(malformed)?;
        ensure!(
            matches!(uri.path(), "" | "/") && uri.query().is_none() && !address.contains('@'),
            malformed()
        );
        ensure!(is_secure || ca_file.is_none(), "--ca-file needs an address that starts with https://");

        let host = host.trim_matches(['[', ']']);
        let tls = is_secure.then(|| Trust::new(host, ca_file)).transpose()?;
        let addresses = (host, port).to_socket_addrs().with_context(|| format!("cannot resolve {host}"))?;
        Ok(Self { authority: authority.to_string(), addresses: addresses.collect(), tls })
    }

    pub(crate) fn authority(&self) -> &str {
        &self.authority
    }

    /// A blocking socket, whose reads and writes give up after `patience`.
    pub(super) fn connect(&self, patience: Duration) -> Result<Socket> {
        let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
        for address in &self.addresses {
            outcome = outcome.or_else(|_: io::Error| TcpStream::connect_timeout(address, patience));
        }
        let tcp = outcome.with_context(|| format!("cannot connect to {self}"))?;
        // With no listener on a local port, the kernel may pick that very port as the source.
        ensure!(tcp.local_addr()? != tcp.peer_addr()?, "nothing listens at {self}");
        tcp.set_nodelay(true)?;
        tcp.set_read_timeout(Some(patience))?;
        tcp.set_write_timeout(Some(patience))?;
        let session = |trust: &Trust| ClientConnection::new(trust.config.clone(), trust.name.clone());
        Socket::new(tcp, self.tls.as_ref().map(session).transpose()?)
            .with_context(|| format!("no TLS with {self}"))
    }

    /// Credentials go to this address only: through no proxy, and after no redirect.
    pub(crate) fn agent(&self, patience: Duration) -> Agent {
        let mut config = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        if let Some(trust) = &self.tls {
            let tls = TlsConfig::builder().root_certs(trust.roots.clone());
            let provider = trust.config.crypto_provider().clone();
            config = config.tls_config(tls.unversioned_rustls_crypto_provider(provider).build());
        }
        config.timeout_global(Some(patience)).build().into()
    }
}

impl From<SocketAddr> for Target {
    fn from(address: SocketAddr) -> Self {
        let node = Node { authority: address.to_string(), addresses: vec![address], tls: None };
        Self { nodes: [node].into(), turn: Arc::default() }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.nodes.iter().map(Node::to_string).collect::<Vec<_>>().join(", "))
    }
}

impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.authority)
    }
}

impl Trust {
    fn new(host: &str, ca_file: Option<&Path>) -> Result<Self> {
        let (store, roots) = match ca_file {
            Some(path) => read_authorities(path).with_context(|| format!("cannot use {}", path.display()))?,
            None => (RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() }, RootCerts::WebPki),
        };
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
        let provider = rustls::crypto::ring::default_provider();
        let config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(store)
            .with_no_client_auth();
        let name = host.to_owned().try_into().with_context(|| format!("{host} is no name for TLS"))?;
        Ok(Self { name, config: config.into(), roots })
    }
}

fn read_authorities(path: &Path) -> Result<(RootCertStore, RootCerts)> {
    let (mut store, mut roots) = (RootCertStore::empty(), Vec::new());
    for certificate in CertificateDer::pem_file_iter(path)? {
        let certificate = certificate?;
        roots.push(Certificate::from_der(&certificate).to_owned());
        store.add(certificate)?;
    }
    ensure!(!roots.is_empty(), "it holds no PEM certificate");
    Ok((store, RootCerts::new_with_certs(&roots)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scheme_decides_on_tls_and_on_the_usual_port() {
        for (address, shown, port) in [
            ("127.0.0.1:9880", "http://127.0.0.1:9880", 9880),
            ("http://127.0.0.1/", "http://127.0.0.1", 80),
            ("https://[::1]", "https://[::1]", 443),
            ("https://127.0.0.1:8443", "https://127.0.0.1:8443", 8443),
        ] {
            let target = Target::new(address, None).unwrap();
            assert_eq!((target.to_string().as_str(), target.nodes[0].addresses[0].port()), (shown, port));
        }
    }

    #[test]
    fn anything_more_or_less_than_an_address_is_refused() {
        for address in
            ["", "127.0.0.1", "ftp://127.0.0.1:1", "http://127.0.0.1:99999", "http://127.0.0.1:1/x"]
        {
            let error = Target::new(address, None).err().unwrap();
            assert!(error.to_string().contains("is not host:port"), "{address}: {error}");
        }
    }
}
