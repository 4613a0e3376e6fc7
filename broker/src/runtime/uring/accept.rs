//! The tasks that accept connections.

use std::cell::Cell;
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::os::fd::{FromRawFd, IntoRawFd};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Context;
use socket2::SockRef;

use super::wakeups::{self, Wakeup};
use crate::engine::Transport;
use crate::runtime::listeners::Admission;

/// After this many in a row, the connections that there are get a turn.
const BURST: u32 = 256;

pub struct Acceptor {
    socket: TcpListener,
    is_stopped: Rc<Cell<bool>>,
}

pub fn start(
    listeners: Vec<(TcpListener, Transport)>,
    admission: &Admission,
) -> anyhow::Result<Vec<Acceptor>> {
    let start_one = |(listener, transport): (TcpListener, Transport)| {
        let acceptor = Acceptor { socket: listener.try_clone()?, is_stopped: Rc::default() };
        // SAFETY: `into_raw_fd` gives up the listening socket, so the new listener is its only owner.
        let listener = unsafe { glommio::net::TcpListener::from_raw_fd(listener.into_raw_fd()) };
        glommio::spawn_local(accept(listener, transport, admission.clone(), acceptor.is_stopped.clone()))
            .detach();
        Ok(acceptor)
    };
    listeners.into_iter().map(start_one).collect::<std::io::Result<_>>().context("cannot accept connections")
}

impl Acceptor {
    /// Shutting the socket down fails the pending accept, and so its task returns.
    pub fn stop(self) {
        self.is_stopped.set(true);
        let _ = SockRef::from(&self.socket).shutdown(Shutdown::Read);
    }
}

async fn accept(
    listener: glommio::net::TcpListener,
    transport: Transport,
    admission: Admission,
    is_stopped: Rc<Cell<bool>>,
) {
    let mut warned_at: Option<Instant> = None;
    let mut warn = |text: std::fmt::Arguments<'_>| {
        if warned_at.is_none_or(|at| at.elapsed() > Duration::from_secs(10)) {
            tracing::warn!("{text}");
            warned_at = Some(Instant::now());
        }
    };
    for count in (0..BURST).cycle() {
        match listener.accept().await {
            _ if is_stopped.get() => return,
            Ok(stream) => match stream.peer_addr() {
                Ok(remote) if admission.try_enter() => {
                    let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
                    wakeups::push(Wakeup::Accepted(Box::new(stream), remote, transport));
                }
                Ok(_) => warn(format_args!(
                    "refusing connections beyond {}; see max_connections and `ulimit -n`",
                    admission.max()
                )),
                Err(_) => {}
            },
            Err(error) => {
                warn(format_args!("cannot accept a connection: {error}"));
                glommio::timer::sleep(Duration::from_millis(20)).await;
            }
        }
        if count == BURST - 1 {
            wakeups::visit_kernel().await;
        }
    }
}
