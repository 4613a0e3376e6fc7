//! Listening sockets. Each core has its own on every port, and the kernel spreads the connections.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, ensure};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::engine::Transport;
use crate::settings::Settings;

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
/// The kernel holds no more than this of unsent output, so a pong does not queue behind megabytes.
const UNSENT_BYTES: u32 = 128 * 1024;
/// For this long, clients wait for a recovery in the listen queue. Then they are told.
const SHORT_RECOVERY: Duration = Duration::from_secs(2);

pub struct Listeners {
    http: (SocketAddr, Vec<TcpListener>),
    stomp: Option<(SocketAddr, Vec<TcpListener>)>,
}

/// Counts connections, and keeps enough file descriptors back for the log.
#[derive(Clone)]
pub struct Admission {
    open: Arc<AtomicUsize>,
    max: usize,
}

impl Listeners {
    pub fn bind(settings: &Settings, cores: usize) -> anyhow::Result<Self> {
        let bind = |address: SocketAddr, setting: &str| {
            bind_all(address, cores)
                .with_context(|| format!("cannot listen on {address}; `{setting}` sets another address"))
        };
        let stomp = settings.stomp_listen.map(|address| bind(address, "stomp.listen")).transpose()?;
        Ok(Self { http: bind(settings.listen, "--listen")?, stomp })
    }

    pub fn addresses(&self) -> (SocketAddr, Option<SocketAddr>) {
        (self.http.0, self.stomp.as_ref().map(|(address, _)| *address))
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
                self.http.1.iter().for_each(|listener| drop(answer_early(listener)));
            }
            recovery.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// The listeners by core.
    pub fn into_shares(self) -> impl Iterator<Item = Vec<(TcpListener, Transport)>> {
        let mut stomp =
            self.stomp.into_iter().flat_map(|(_, listeners)| listeners).map(|it| (it, Transport::PlainStomp));
        self.http
            .1
            .into_iter()
            .map(move |http| [(http, Transport::Http)].into_iter().chain(stomp.next()).collect())
    }
}

impl Admission {
    pub fn new(wanted: usize, descriptors: usize, cores: usize, shards: u16) -> anyhow::Result<Self> {
        let reserve = 32 + 16 * cores + 6 * usize::from(shards);
        ensure!(
            descriptors > reserve,
            "the limit of {descriptors} open files is too low: raise `ulimit -n` above {reserve}"
        );
        Ok(Self { open: Arc::default(), max: wanted.min(descriptors - reserve) })
    }

    pub fn max(&self) -> usize {
        self.max
    }

    pub fn try_enter(&self) -> bool {
        self.open
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |open| (open < self.max).then_some(open + 1))
            .is_ok()
    }

    pub fn leave(&self) {
        self.open.fetch_sub(1, Ordering::Relaxed);
    }
}

fn bind_all(address: SocketAddr, count: usize) -> io::Result<(SocketAddr, Vec<TcpListener>)> {
    // With SO_REUSEPORT alone, a second broker would silently take half of the first one's clients.
    let address = probe(address)?;
    let bind = |_| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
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
fn probe(address: SocketAddr) -> io::Result<SocketAddr> {
    for _ in 0..100 {
        match TcpListener::bind(address) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                std::thread::sleep(Duration::from_millis(20))
            }
            bound => return bound?.local_addr(),
        }
    }
    TcpListener::bind(address)?.local_addr()
}

/// Answers one waiting client: the broker is alive, and not ready.
fn answer_early(listener: &TcpListener) -> io::Result<()> {
    let (mut stream, _) = listener.accept()?;
    stream.set_read_timeout(Some(Duration::from_millis(100)))?;
    let mut request = [0; 8192];
    let length = stream.read(&mut request)?;
    let is_health = request[..length].split(|&byte| byte == b' ').nth(1) == Some(b"/healthz");
    let status = if is_health { "200 OK" } else { "503 Service Unavailable\r\nRetry-After: 1" };
    stream
        .write_all(format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").as_bytes())
}
