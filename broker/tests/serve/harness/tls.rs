//! Certificates, and a way for the plain clients to reach the broker over TLS.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, poll};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use super::PATIENCE;

pub type Secure = StreamOwned<ClientConnection, TcpStream>;

/// A self-signed certificate for 127.0.0.1, in its files.
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
    config: Arc<ClientConfig>,
    _directory: TempDir,
}

impl Identity {
    pub fn new() -> Self {
        let (made, directory) =
            (rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap(), TempDir::new().unwrap());
        let [cert, key] = ["cert.pem", "key.pem"].map(|name| directory.path().join(name));
        std::fs::write(&cert, made.cert.pem()).unwrap();
        std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(made.cert.der().clone()).unwrap();
        #[expect(deprecated, reason = "the broker has no other provider")]
        let config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        Self { cert, key, config: Arc::new(config), _directory: directory }
    }

    pub fn settings(&self) -> [String; 2] {
        [format!("tls.cert={}", self.cert.display()), format!("tls.key={}", self.key.display())]
    }

    /// Fails unless the server shows this certificate.
    pub fn connect(&self, address: SocketAddr) -> std::io::Result<Secure> {
        handshake(&self.config, address)
    }

    /// An address that takes plain connections, and carries each to `target` over TLS.
    pub fn tunnel(&self, target: SocketAddr) -> SocketAddr {
        let (listener, config) = (TcpListener::bind("127.0.0.1:0").unwrap(), self.config.clone());
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            for plain in listener.incoming().flatten() {
                let secure = handshake(&config, target).unwrap();
                std::thread::spawn(move || carry(plain, secure));
            }
        });
        address
    }
}

fn handshake(config: &Arc<ClientConfig>, address: SocketAddr) -> std::io::Result<Secure> {
    let mut connection = ClientConnection::new(config.clone(), address.ip().into()).unwrap();
    let mut socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(PATIENCE)).and_then(|()| socket.set_nodelay(true))?;
    connection.complete_io(&mut socket)?;
    Ok(StreamOwned::new(connection, socket))
}

fn carry(mut plain: TcpStream, mut secure: Secure) -> std::io::Result<()> {
    let mut buffer = vec![0; 100_000];
    plain.set_nodelay(true)?;
    loop {
        let mut sockets = [&plain, &secure.sock].map(|socket| PollFd::new(socket, PollFlags::IN));
        poll(&mut sockets, None)?;
        let [has_plain, has_secure] = sockets.map(|socket| !socket.revents().is_empty());
        if has_plain {
            let count @ 1.. = plain.read(&mut buffer)? else { return Ok(()) };
            secure.write_all(&buffer[..count]).and_then(|()| secure.flush())?;
        }
        if has_secure {
            secure.conn.read_tls(&mut secure.sock)?;
            secure.conn.process_new_packets().unwrap();
            loop {
                match secure.conn.reader().read(&mut buffer) {
                    Ok(count @ 1..) => plain.write_all(&buffer[..count])?,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    _ => return plain.shutdown(Shutdown::Both),
                }
            }
        }
    }
}
