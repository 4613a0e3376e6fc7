//! The start of a connection between nodes: TLS in which both ends show a certificate of the cluster, and
//! only then a hello and its answer. It blocks, so it runs on a thread of its own.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tillwire_protocols::json;
use tillwire_protocols::model::{NodeId, ShardIndex};

use crate::cluster::{Credential, Welcome, node_name};
use crate::runtime::tls::provider;

/// Of all that follows the hello. Nodes that differ in it do not link.
pub const PROTOCOL: u32 = 1;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_HELLO_BYTES: usize = 256 * 1024;

#[derive(Clone)]
pub struct Manners {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

/// It is JSON, so that every release can read it.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub protocol: u32,
    pub wish: Wish,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Wish {
    Link { cluster: [u8; 16], node: NodeId, shard: ShardIndex },
    Join { peer: String, claim: [u8; 32] },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Answer {
    Linked,
    Welcome(Box<Welcome>),
    /// Asking again may help.
    Later(String),
    Refused(String),
}

/// A connection whose other end has shown a certificate of the cluster.
pub struct Wire {
    pub socket: TcpStream,
    pub tls: Connection,
    until: Instant,
}

/// A socket whose every call must end by one time.
struct Hurried<'a>(&'a TcpStream, Instant);

impl Manners {
    pub fn new(credential: &Credential) -> anyhow::Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add(credential.authority.clone().into())?;
        let (roots, chain) = (Arc::new(roots), vec![CertificateDer::from(credential.certificate.clone())]);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider()).build()?;
        let client = ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?;
        let server = ServerConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?;
        let client = client
            .with_root_certificates(roots)
            .with_client_auth_cert(chain.clone(), credential.key().into())?;
        let mut server =
            server.with_client_cert_verifier(verifier).with_single_cert(chain, credential.key().into())?;
        (server.session_storage, server.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
        Ok(Self { client: Arc::new(client), server: Arc::new(server) })
    }

    /// Reaches the node whose certificate has `name`.
    pub fn call(
        &self,
        (address, name): (&str, &str),
        wish: Wish,
        patience: Duration,
    ) -> anyhow::Result<(Wire, Answer)> {
        let mut tries =
            address.to_socket_addrs()?.map(|found| TcpStream::connect_timeout(&found, CONNECT_TIMEOUT));
        let socket = tries
            .next()
            .context("its name has no address")?
            .or_else(|first| tries.find_map(Result::ok).ok_or(first))?;
        let tls = ClientConnection::new(self.client.clone(), ServerName::try_from(name.to_owned())?)?;
        let mut wire = Wire::open(socket, tls.into(), patience)?;
        wire.send(&Hello { protocol: PROTOCOL, wish })?;
        wire.receive().map(|answer| (wire, answer))
    }

    pub fn accept(&self, socket: TcpStream, patience: Duration) -> anyhow::Result<Wire> {
        Wire::open(socket, ServerConnection::new(self.server.clone())?.into(), patience)
    }
}

impl Wire {
    fn open(socket: TcpStream, mut tls: Connection, patience: Duration) -> anyhow::Result<Self> {
        let until = Instant::now() + patience;
        socket.set_nodelay(true)?;
        while tls.is_handshaking() {
            tls.complete_io(&mut Hurried(&socket, until))?;
        }
        Ok(Self { socket, tls, until })
    }

    pub fn certificate(&self) -> &[u8] {
        self.tls.peer_certificates().and_then(<[_]>::first).map_or(&[], |it| it)
    }

    pub fn is_from(&self, node: NodeId) -> bool {
        let (certificate, name) =
            (CertificateDer::from(self.certificate()), ServerName::try_from(node_name(node)));
        let parts = ParsedCertificate::try_from(&certificate).ok().zip(name.ok());
        parts.is_some_and(|(certificate, name)| {
            rustls::client::verify_server_name(&certificate, &name).is_ok()
        })
    }

    pub fn send(&mut self, value: &impl Serialize) -> anyhow::Result<()> {
        let text = json::to_vec(value);
        self.tls.writer().write_all(&[&(text.len() as u32).to_le_bytes()[..], &text].concat())?;
        while self.tls.wants_write() {
            self.tls.write_tls(&mut Hurried(&self.socket, self.until))?;
        }
        Ok(())
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> anyhow::Result<T> {
        let mut length = [0; 4];
        self.fill(&mut length)?;
        let length = u32::from_le_bytes(length) as usize;
        ensure!(length <= MAX_HELLO_BYTES, "its first words are too long");
        let mut text = vec![0; length];
        self.fill(&mut text)?;
        Ok(serde_json::from_slice(&text)?)
    }

    fn fill(&mut self, mut buffer: &mut [u8]) -> anyhow::Result<()> {
        while !buffer.is_empty() {
            match self.tls.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.tls.read_tls(&mut Hurried(&self.socket, self.until))?;
                    self.tls.process_new_packets()?;
                }
                count => {
                    buffer =
                        &mut buffer[Some(count?).filter(|&count| count > 0).context("it has hung up")?..]
                }
            }
        }
        Ok(())
    }
}

impl Hurried<'_> {
    fn in_time<T>(&mut self, call: impl FnOnce(&mut &TcpStream) -> io::Result<T>) -> io::Result<T> {
        let left = self
            .1
            .checked_duration_since(Instant::now())
            .filter(|left| !left.is_zero())
            .ok_or(ErrorKind::TimedOut)?;
        self.0.set_read_timeout(Some(left)).and_then(|()| self.0.set_write_timeout(Some(left)))?;
        call(&mut self.0).map_err(|error| {
            if error.kind() == ErrorKind::WouldBlock { ErrorKind::TimedOut.into() } else { error }
        })
    }
}

impl Read for Hurried<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.in_time(|socket| socket.read(buffer))
    }
}

impl Write for Hurried<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.in_time(|socket| socket.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
