//! Listening sockets. Each core has its own on every port, and the kernel spreads the connections.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, ensure};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::engine::Transport;
use crate::settings::Settings;

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
/// The kernel holds no more than this of unsent output, so a pong does not queue behind megabytes.
const UNSENT_BYTES: u32 = 128 * 1024;
/// For this long, clients wait for a recovery in the listen queue. Then they are told.
const SHORT_RECOVERY: Duration = Duration::from_secs(2);

/// After this many in a row, the connections that there are get a turn.
pub const ACCEPT_BURST: u32 = 256;
/// After a failure, such as a lack of file descriptors.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

/// Each address, with a socket for each core.
pub struct Listeners(Vec<(SocketAddr, Door, Vec<TcpListener>)>);

pub struct Listener {
    pub socket: TcpListener,
    pub door: Door,
}

/// What is spoken at an address.
#[derive(Clone)]
pub struct Door {
    pub transport: Transport,
    pub tls: Option<Arc<ServerConfig>>,
    setting: &'static str,
}

#[derive(Clone, Copy)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub transport: Transport,
    pub has_tls: bool,
}

impl Endpoint {
    /// With an address that this machine can connect to.
    pub fn reachable(mut self) -> Self {
        if self.address.ip().is_unspecified() {
            self.address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
        }
        self
    }
}

impl Listeners {
    /// With a certificate, `listen` speaks TLS unless that has addresses of its own.
    pub fn plan(
        settings: &Settings,
        tls: Option<Arc<ServerConfig>>,
    ) -> anyhow::Result<Vec<(SocketAddr, Door)>> {
        let (own, mut doors) = (settings.tls_listen.as_deref(), Vec::new());
        for (setting, addresses, transport, has_tls) in [
            ("--listen", &settings.listen[..], Transport::Http, tls.is_some() && own.is_none()),
            ("tls.listen", own.unwrap_or_default(), Transport::Http, true),
            ("stomp.listen", &settings.stomp_listen, Transport::PlainStomp, false),
            ("stomp.tls_listen", &settings.stomp_tls_listen, Transport::PlainStomp, true),
        ] {
            ensure!(
                addresses.is_empty() || !has_tls || tls.is_some(),
                "`{setting}` needs `tls.cert` and `tls.key`"
            );
            let door = Door { transport, tls: tls.clone().filter(|_| has_tls), setting };
            doors.extend(addresses.iter().map(|&address| (address, door.clone())));
        }
        let has_http = doors.first().is_some_and(|(_, door)| door.transport == Transport::Http);
        ensure!(has_http, "`listen` can be off only where `tls.listen` has an address");
        Ok(doors)
    }

    pub fn bind(doors: Vec<(SocketAddr, Door)>, cores: usize) -> anyhow::Result<Self> {
        // An IPv6 socket takes IPv4 as well, unless that has a listener of its own on the port.
        let ipv4_ports: Vec<u16> = doors
            .iter()
            .filter(|(address, _)| address.is_ipv4())
            .map(|(address, _)| address.port())
            .collect();
        let bind = |(address, door): (SocketAddr, Door)| {
            let (address, sockets) = bind_all(address, ipv4_ports.contains(&address.port()), cores)
                .with_context(|| {
                    format!("cannot listen on {address}; `{}` sets another address", door.setting)
                })?;
            Ok((address, door, sockets))
        };
        doors.into_iter().map(bind).collect::<anyhow::Result<_>>().map(Self)
    }

    pub fn endpoints(&self) -> Vec<Endpoint> {
        let describe = |&(address, Door { transport, ref tls, .. }, _): &(_, _, _)| Endpoint {
            address,
            transport,
            has_tls: tls.is_some(),
        };
        self.0.iter().map(describe).collect()
    }

    /// Runs `recover`. If that takes long, health checks are answered meanwhile.
    pub fn while_recovering<T: Send>(&self, recover: impl FnOnce() -> T + Send) -> T {
        std::thread::scope(|scope| {
            let (is_running, finished) = mpsc::channel::<()>();
            let recovery = scope.spawn(move || (recover(), drop(is_running)).0);
            let mut wait = SHORT_RECOVERY;
            while finished.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                if std::mem::replace(&mut wait, Duration::from_millis(5)) == SHORT_RECOVERY {
                    tracing::info!("reading the log");
                }
                for (_, door, sockets) in
                    self.0.iter().filter(|(_, door, _)| door.transport == Transport::Http)
                {
                    sockets.iter().for_each(|socket| drop(accept_early(socket, door)));
                }
            }
            recovery.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// The listeners by core.
    pub fn into_shares(mut self) -> impl Iterator<Item = Vec<Listener>> {
        std::iter::from_fn(move || {
            let take = |(_, door, sockets): &mut (_, Door, Vec<_>)| {
                Some(Listener { socket: sockets.pop()?, door: door.clone() })
            };
            self.0.iter_mut().map(take).collect()
        })
    }
}

fn bind_all(
    address: SocketAddr,
    is_one_family: bool,
    count: usize,
) -> io::Result<(SocketAddr, Vec<TcpListener>)> {
    let open = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(is_one_family)?;
        }
        Ok(socket)
    };
    // With SO_REUSEPORT alone, a second broker would silently take half of the first one's clients.
    let address = probe(address, open)?;
    let bind = |_| {
        let socket = open()?;
        socket.set_reuse_port(true)?;
        // Accepted sockets inherit these.
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_notsent_lowat(UNSENT_BYTES)?;
        socket.set_tcp_keepalive(
            &TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)),
        )?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    };
    Ok((address, (0..count).map(bind).collect::<io::Result<_>>()?))
}

/// The kernel frees the sockets of a killed broker's io_uring only after the process is gone.
fn probe(address: SocketAddr, open: impl Fn() -> io::Result<Socket>) -> io::Result<SocketAddr> {
    let bind = || {
        let socket = open()?;
        socket.bind(&address.into()).and_then(|()| socket.listen(1))?;
        TcpListener::from(socket).local_addr()
    };
    for _ in 0..100 {
        match bind() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                std::thread::sleep(Duration::from_millis(20))
            }
            bound => return bound,
        }
    }
    bind()
}

fn accept_early(listener: &TcpListener, door: &Door) -> io::Result<()> {
    let (stream, _) = listener.accept()?;
    stream.set_read_timeout(Some(Duration::from_millis(100)))?;
    match &door.tls {
        None => answer_early(stream),
        Some(config) => {
            let connection = ServerConnection::new(config.clone()).map_err(io::Error::other)?;
            answer_early(StreamOwned::new(connection, Hurried(stream, 16)))
        }
    }
}

/// A socket that allows only so many reads, so that a slow handshake does not hold up the start.
struct Hurried(TcpStream, u32);

impl Read for Hurried {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1 = self.1.checked_sub(1).ok_or(io::ErrorKind::TimedOut)?;
        self.0.read(buffer)
    }
}

impl Write for Hurried {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Answers one waiting client: the broker is alive, and not ready.
fn answer_early(mut stream: impl Read + Write) -> io::Result<()> {
    let mut request = [0; 8192];
    let length = stream.read(&mut request)?;
    let is_health = request[..length].split(|&byte| byte == b' ').nth(1) == Some(b"/healthz");
    let status = if is_health { "200 OK" } else { "503 Service Unavailable\r\nRetry-After: 1" };
    stream
        .write_all(format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").as_bytes())
}
