//! The tasks that accept connections.

use std::cell::{Cell, RefCell};
use std::net::{Shutdown, TcpListener};
use std::os::fd::{FromRawFd, IntoRawFd};
use std::rc::Rc;

use anyhow::Context;
use socket2::SockRef;

use super::Uring;
use super::wakeups::{self, Wakeup};
use crate::runtime::admission::Porter;
use crate::runtime::listeners::{ACCEPT_BURST, ACCEPT_PAUSE, Door, Listener};
use crate::runtime::station::Kernel;

pub struct Acceptor {
    socket: TcpListener,
    is_stopped: Rc<Cell<bool>>,
}

pub fn start(listeners: Vec<Listener>, porter: Porter) -> anyhow::Result<Vec<Acceptor>> {
    let porter = Rc::new(RefCell::new(porter));
    let start_one = |Listener { socket, door }| {
        let acceptor = Acceptor { socket: socket.try_clone()?, is_stopped: Rc::default() };
        // SAFETY: `into_raw_fd` gives up the listening socket, so the new listener is its only owner.
        let listener = unsafe { glommio::net::TcpListener::from_raw_fd(socket.into_raw_fd()) };
        glommio::spawn_local(accept(listener, door, porter.clone(), acceptor.is_stopped.clone())).detach();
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
    door: Door,
    porter: Rc<RefCell<Porter>>,
    is_stopped: Rc<Cell<bool>>,
) {
    for count in (0..ACCEPT_BURST).cycle() {
        match listener.accept().await {
            _ if is_stopped.get() => return,
            Ok(stream) => {
                if let Ok(remote) = stream.peer_addr()
                    && porter.borrow_mut().admit(Uring::descriptor(&stream), &door)
                {
                    wakeups::push(Wakeup::Accepted(Box::new((stream, remote, door.clone()))));
                }
            }
            Err(error) => {
                porter.borrow_mut().handle_failure(&error.into());
                glommio::timer::sleep(ACCEPT_PAUSE).await;
            }
        }
        if count == ACCEPT_BURST - 1 {
            wakeups::visit_kernel().await;
        }
    }
}
