//! A TLS server with a certificate of its own making, which relays to a plain one.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustls::pki_types::PrivateKeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use tempfile::NamedTempFile;

/// How long one direction is read before the other gets its turn.
const TURN: Duration = Duration::from_millis(1);

pub struct TlsFront {
    pub url: String,
    pub ca_file: NamedTempFile,
}

impl TlsFront {
    pub fn start(backend: SocketAddr) -> Self {
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let mut ca_file = NamedTempFile::new().unwrap();
        ca_file.write_all(identity.cert.pem().as_bytes()).unwrap();
        let key = PrivateKeyDer::Pkcs8(identity.signing_key.serialize_der().into());
        #[expect(deprecated, reason = "loadgen itself uses this provider")]
        let config = ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let config = Arc::new(config.with_single_cert(vec![identity.cert.der().clone()], key).unwrap());

        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("https://{}", listener.local_addr().unwrap());
        thread::spawn(move || {
            for client in listener.incoming() {
                let session = ServerConnection::new(config.clone()).unwrap();
                thread::spawn(move || {
                    relay(StreamOwned::new(session, client?), TcpStream::connect(backend)?)
                });
            }
        });
        Self { url, ca_file }
    }
}

fn relay(mut client: StreamOwned<ServerConnection, TcpStream>, mut backend: TcpStream) -> io::Result<()> {
    client.sock.set_read_timeout(Some(TURN))?;
    backend.set_read_timeout(Some(TURN))?;
    while pass_on(&mut client, &mut backend)? && pass_on(&mut backend, &mut client)? {}
    client.conn.send_close_notify();
    client.flush()
}

/// Returns false at the end of the stream.
fn pass_on(from: &mut impl Read, to: &mut impl Write) -> io::Result<bool> {
    match io::copy(from, to) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(true),
        ended => ended.map(|_| false),
    }
}
