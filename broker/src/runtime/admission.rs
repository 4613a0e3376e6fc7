//! Counts connections, keeps enough file descriptors back for the log, and turns the surplus away.

use std::collections::VecDeque;
use std::fmt::Arguments;
use std::io;
use std::net::Shutdown;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::ensure;
use socket2::SockRef;

use super::listeners::Door;
use super::peers::MAX_HANDSHAKES;

/// Closing a socket with unread input resets it, which can destroy the refusal. So each core keeps its
/// last few open.
const LINGERING: usize = 4;
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Admission {
    open: Arc<AtomicUsize>,
    max: usize,
}

/// One core's view of the admission.
pub struct Porter {
    admission: Admission,
    refused: VecDeque<OwnedFd>,
    warned_at: Option<Instant>,
}

impl Admission {
    /// `listeners` is each core's number of them.
    pub fn new(
        (wanted, descriptors): (usize, usize),
        (cores, listeners): (usize, usize),
        (shards, has_peers): (u16, bool),
    ) -> anyhow::Result<Self> {
        let reserve = 36 + (14 + LINGERING + 2 * listeners) * cores + 6 * usize::from(shards);
        let reserve =
            reserve + usize::from(has_peers) * (2 * MAX_HANDSHAKES + 8 * cores + 12 * usize::from(shards));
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

impl Porter {
    pub fn new(admission: &Admission) -> Self {
        Self { admission: admission.clone(), refused: VecDeque::new(), warned_at: None }
    }

    /// Counts a new socket, or tells its client why not. Over TLS that would cost a handshake.
    pub fn admit(&mut self, socket: BorrowedFd<'_>, door: &Door) -> bool {
        if self.admission.try_enter() {
            return true;
        }
        let max = self.admission.max;
        self.warn(format_args!("refusing connections beyond {max}; see max_connections and `ulimit -n`"));
        if door.tls.is_none() {
            let refusal =
                door.transport.refusal(503, "the broker has too many connections (max_connections)");
            let _ = SockRef::from(&socket).send_with_flags(&refusal, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
            let _ = SockRef::from(&socket).shutdown(Shutdown::Write);
            self.refused.truncate(LINGERING - 1);
            socket.try_clone_to_owned().into_iter().for_each(|copy| self.refused.push_front(copy));
        }
        false
    }

    pub fn handle_failure(&mut self, error: &io::Error) {
        self.refused.clear();
        self.warn(format_args!("cannot accept a connection: {error}"));
    }

    fn warn(&mut self, text: Arguments<'_>) {
        if self.warned_at.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
            tracing::warn!("{text}");
            self.warned_at = Some(Instant::now());
        }
    }
}
