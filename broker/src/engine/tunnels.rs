//! Finds the sessions that have no socket. A session's key picks its core, so that a request on any core
//! reaches it.

use hashbrown::HashMap;
use tillwire_protocols::model::{ConnectionId, Fingerprint, Notice, Peer, Signal};
use tillwire_protocols::{Connection, Host};

use super::Core;

#[derive(Default)]
pub(super) struct Tunnels {
    by_key: HashMap<Fingerprint, ConnectionId>,
    by_slot: HashMap<usize, Fingerprint>,
}

impl Tunnels {
    pub fn remove(&mut self, slot: usize) {
        if let Some(key) = self.by_slot.remove(&slot) {
            self.by_key.remove(&key);
        }
    }
}

impl Core {
    pub(super) fn handle_signal(&mut self, to: Peer, from: ConnectionId, signal: Signal) {
        let found = match to {
            Peer::Request(request) => Some(request),
            Peer::Session(key) => {
                self.sockets.tunnels.by_key.get(&key).copied().or_else(|| self.open_tunnel(key, &signal))
            }
        };
        match (found, signal) {
            (Some(to), signal) => self.sockets.notify(&mut self.hub, to, Notice::Signal(from, signal)),
            (None, Signal::Poll { .. } | Signal::Input(_)) => {
                self.hub.signal(Peer::Request(from), Signal::NoSession)
            }
            (None, _) => {}
        }
    }

    fn open_tunnel(&mut self, key: Fingerprint, signal: &Signal) -> Option<ConnectionId> {
        let has_room = self.sockets.tunnels.by_key.len() < self.hub.limits().sockjs_max_sessions;
        let (&Signal::Poll { remote, .. }, true) = (signal, has_room && self.is_serving()) else {
            return None;
        };
        let connection = Connection::tunnelled_stomp(&mut self.hub, remote);
        let id = self.sockets.add(&mut self.hub, connection, false);
        self.sockets.tunnels.by_key.insert(key, id);
        self.sockets.tunnels.by_slot.insert(id.slot as usize, key);
        Some(id)
    }
}
