//! The main thread's watch over the others, the signals and the disk. Any fault ends the process: what is
//! confirmed is on disk, and the next start recovers from there.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::machine;
use super::post::PostOffice;
use super::tls::Certificate;
use crate::engine::Mail;
use crate::settings::Settings;

const DISK_CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// How long the last log writes may take, once the connections have had their time.
const LAST_WRITES: Duration = Duration::from_secs(20);
pub const CORE_THREAD: &str = "core-";

/// What the other threads tell the main one.
pub enum Report {
    Running,
    Finished,
    Signal,
    /// One shard has no more use for this node.
    Dismissed,
    Failed(anyhow::Error),
}

pub fn supervise(
    (settings, mut shards): (&Settings, u16),
    post: &PostOffice,
    reports: &Receiver<Report>,
    announce: impl FnOnce(),
) -> anyhow::Result<()> {
    let (mut starting, mut running, mut announce) = (post.core_count(), post.core_count(), Some(announce));
    let (mut is_disk_low, mut has_signal, mut give_up_at) = (false, false, None);
    loop {
        if let Some(is_low) = machine::free_bytes(&settings.data).map(|free| free < settings.reserve_bytes)
            && std::mem::replace(&mut is_disk_low, is_low) != is_low
        {
            post.broadcast(|| Mail::DiskLow(is_low));
            match is_low {
                true => {
                    tracing::warn!(
                        reserve_bytes = settings.reserve_bytes,
                        "the disk has less than log.reserve_bytes free: new messages are refused"
                    )
                }
                false => tracing::info!("the disk has room again"),
            }
        }
        match reports.recv_timeout(DISK_CHECK_INTERVAL) {
            Ok(Report::Running) => starting -= 1,
            Ok(Report::Finished) => running -= 1,
            Ok(Report::Failed(error)) => return Err(error),
            Ok(Report::Signal) if std::mem::replace(&mut has_signal, true) => {
                bail!("stopped by a second signal; the next start recovers")
            }
            Ok(Report::Signal) => {}
            Ok(Report::Dismissed) => shards -= 1,
            Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => {}
        }
        if (has_signal || shards == 0) && give_up_at.is_none() {
            if shards == 0 {
                tracing::warn!(
                    "this node is removed from its cluster; delete its data directory, which has the keys"
                );
            }
            tracing::info!("shutting down");
            give_up_at =
                Some(Instant::now() + settings.shutdown_grace + 3 * settings.cluster.election + LAST_WRITES);
            post.broadcast(|| Mail::ShutDown);
        }
        if let Some(announce) = announce.take_if(|_| starting == 0) {
            announce();
        }
        if running == 0 {
            return Ok(());
        }
        if give_up_at.is_some_and(|at| Instant::now() > at) {
            bail!("the log could not be closed in time; the next start recovers");
        }
    }
}

pub fn watch_stop_signals(reporter: &Sender<Report>) -> anyhow::Result<()> {
    let (mut signals, sender) =
        (Signals::new([SIGTERM, SIGINT]).context("cannot handle signals")?, reporter.clone());
    spawn("signals".to_owned(), reporter, move || {
        let _ = signals.forever().try_for_each(|_| sender.send(Report::Signal));
        Ok(())
    })
}

/// It is watched from before the recovery, which the signal would otherwise end.
pub fn watch_reload_signal(
    certificate: Option<Arc<Certificate>>,
    reporter: &Sender<Report>,
) -> anyhow::Result<()> {
    let mut signals = Signals::new([SIGHUP]).context("cannot handle signals")?;
    spawn("reload".to_owned(), reporter, move || {
        signals.forever().for_each(|_| match certificate.as_deref().map(Certificate::reload) {
            Some(Ok(())) => tracing::info!("the certificate is reloaded"),
            Some(Err(error)) => tracing::error!("the old certificate stays in use: {error:#}"),
            None => tracing::info!("SIGHUP reloads only the certificate, and there is none"),
        });
        Ok(())
    })
}

/// A core's panic is reported before it unwinds, since dropping its state may take long.
pub fn watch_panics(reporter: &Sender<Report>) {
    let (print, reporter) = (std::panic::take_hook(), reporter.clone());
    std::panic::set_hook(Box::new(move |panic| {
        print(panic);
        if let Some(name) = std::thread::current().name().filter(|name| name.starts_with(CORE_THREAD)) {
            let _ = reporter.send(Report::Failed(panicked(name)));
        }
    }));
}

/// Starts a thread whose error or panic ends the broker.
pub fn spawn(
    name: String,
    reporter: &Sender<Report>,
    work: impl FnOnce() -> anyhow::Result<()> + Send + 'static,
) -> anyhow::Result<()> {
    let (thread, reporter) = (std::thread::Builder::new().name(name.clone()), reporter.clone());
    let guarded = move || {
        if let Err(error) = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(panicked(&name))) {
            let _ = reporter.send(Report::Failed(error));
        }
    };
    thread.spawn(guarded).map(drop).context("cannot start a thread")
}

fn panicked(thread: &str) -> anyhow::Error {
    anyhow!(
        "the thread {thread} panicked, so the whole broker stops. All that it confirmed is on disk, and the \
         next start recovers. Please report the message above"
    )
}
