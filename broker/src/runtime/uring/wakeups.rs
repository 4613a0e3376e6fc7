//! How a core's one task learns what has happened. A socket's waker only notes a token, so a connection
//! needs no task of its own.

use std::cell::RefCell;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Poll, RawWaker, RawWakerVTable, Waker};
use std::time::Duration;

use glommio::net::TcpStream;
use glommio::timer::Timer;
use tillwire_protocols::model::ShardIndex;

use crate::runtime::listeners::Door;

pub enum Wakeup {
    Ready(Token),
    Synced(ShardIndex),
    Accepted(Box<(TcpStream, SocketAddr, Door)>),
}

#[derive(Clone, Copy)]
pub enum Token {
    Read(usize),
    Write(usize),
    Bell,
}

thread_local! {
    /// What has happened, and the task that waits for it.
    static INBOX: RefCell<(Vec<Wakeup>, Option<Waker>)> = const { RefCell::new((Vec::new(), None)) };
}

static VTABLE: RawWakerVTable = RawWakerVTable::new(|data| RawWaker::new(data, &VTABLE), wake, wake, |_| {});

impl Token {
    pub fn waker(self) -> Waker {
        let number = match self {
            Self::Bell => 0,
            Self::Read(slot) => 2 * slot + 2,
            Self::Write(slot) => 2 * slot + 3,
        };
        // SAFETY: the data is a number that is never dereferenced and owns nothing, and the functions
        // touch only the calling thread's inbox, so any use from any thread is sound.
        unsafe { Waker::new(std::ptr::without_provenance(number), &VTABLE) }
    }
}

pub fn push(wakeup: Wakeup) {
    let waiting = INBOX.with_borrow_mut(|(wakeups, waker)| {
        wakeups.push(wakeup);
        waker.take()
    });
    if let Some(waker) = waiting {
        waker.wake();
    }
}

/// Waits until something has happened or `patience` is over. The kernel is visited in any case, so a
/// busy core still hears of sockets and finished writes.
pub async fn next(patience: Duration, into: &mut Vec<Wakeup>) {
    if patience.is_zero() || INBOX.with_borrow(|(wakeups, _)| !wakeups.is_empty()) {
        visit_kernel().await;
    } else {
        let mut timer = Timer::new(patience);
        let wait = poll_fn(|cx| {
            let is_empty = INBOX.with_borrow_mut(|(wakeups, waker)| {
                *waker = wakeups.is_empty().then(|| cx.waker().clone());
                wakeups.is_empty()
            });
            if is_empty { Pin::new(&mut timer).poll(cx).map(drop) } else { Poll::Ready(()) }
        });
        wait.await;
    }
    INBOX.with_borrow_mut(|(wakeups, waker)| {
        *waker = None;
        std::mem::swap(wakeups, into);
    });
}

/// Lets the reactor submit and reap. glommio's own yield runs other tasks and comes straight back; a
/// task must wait on something, and the shortest timer is the cheapest thing.
pub async fn visit_kernel() {
    let (mut timer, mut has_waited) = (Timer::new(Duration::ZERO), false);
    let visit = poll_fn(|cx| {
        if has_waited {
            return Poll::Ready(());
        }
        let mut span = Duration::from_nanos(250);
        while !has_waited {
            timer.reset(span);
            has_waited = Pin::new(&mut timer).poll(cx).is_pending();
            span *= 2;
        }
        Poll::Pending
    });
    visit.await;
}

fn wake(data: *const ()) {
    push(Wakeup::Ready(match data.addr() {
        0 => Token::Bell,
        number if number % 2 == 0 => Token::Read(number / 2 - 1),
        number => Token::Write(number / 2 - 1),
    }));
}
