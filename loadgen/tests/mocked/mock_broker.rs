//! Just enough of the admin API and of STOMP to serve queues and topics, with one fault on request.

use std::collections::{BTreeSet, HashMap};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use tungstenite::handshake::derive_accept_key;
use tungstenite::protocol::Role;
use tungstenite::{Message, WebSocket};

pub const ADMIN_TOKEN: &str = "the-mock-admin-token";
/// The message of each queue that a fault strikes.
pub const STRUCK: u64 = 5;
pub const PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    None,
    Lose,
    Repeat,
    Swap,
    Corrupt,
    Refuse,
    SkipReceipt,
    HangUp,
    FallSilent,
    /// Answers nothing until [`PAUSE`] has passed.
    Pause,
    /// Hangs up once on each producer and each consumer, with a message and two acks unconfirmed.
    Crash(Recovery),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Recovery {
    Sound,
    /// The key of the unconfirmed message is remembered, and the message is not.
    KeepsOnlyTheKey,
    ForgetsKeys,
    RevivesAnAckedMessage,
    SwapsTheUnacked,
}

#[derive(Default)]
pub struct State {
    pub tenants: BTreeSet<String>,
    pub deliveries: u64,
    pub destinations: HashMap<String, Destination>,
    service_key: String,
}

#[derive(Default)]
pub struct Destination {
    /// Every body, in the order of storing. Its place is its ack id.
    stored: Vec<String>,
    pub unacked: BTreeSet<usize>,
    keys: BTreeSet<String>,
    consumers: Vec<WebSocket<TcpStream>>,
    has_dropped_producer: bool,
    has_dropped_consumer: bool,
}

#[derive(Clone)]
pub struct MockBroker {
    pub address: SocketAddr,
    fault: Fault,
    state: Arc<Mutex<State>>,
}

impl MockBroker {
    pub fn start(fault: Fault) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let broker = Self { address: listener.local_addr().unwrap(), fault, state: Arc::default() };
        let acceptor = broker.clone();
        thread::spawn(move || {
            for socket in listener.incoming() {
                let broker = acceptor.clone();
                thread::spawn(move || broker.serve_http(socket.unwrap()));
            }
        });
        broker
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn serve_http(&self, mut socket: TcpStream) {
        socket.set_nodelay(true).unwrap();
        let mut reader = BufReader::new(&socket);
        let lines: Vec<_> =
            (&mut reader).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        let Some(request_line) = lines.first() else { return };
        let headers: HashMap<_, _> = lines
            .iter()
            .filter_map(|line| line.split_once(": "))
            .map(|(name, value)| (name.to_lowercase(), value))
            .collect();
        let length = headers.get("content-length").map_or(0, |length| length.parse().unwrap());
        let mut request = vec![0; length];
        reader.read_exact(&mut request).unwrap();

        if request_line.starts_with("GET /webs ") {
            let accept = derive_accept_key(headers["sec-websocket-key"].as_bytes());
            write!(socket, "HTTP/1.1 101 Switching Protocols\r\nSec-WebSocket-Accept: {accept}\r\n\r\n")
                .unwrap();
            return self.serve_stomp(&socket);
        }
        let (status, body) = if headers["authorization"] == format!("Bearer {ADMIN_TOKEN}") {
            self.administer(request_line, &request)
        } else {
            ("401 Unauthorized", String::new())
        };
        write!(
            socket,
            "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
        .unwrap();
    }

    fn administer(&self, request_line: &str, body: &[u8]) -> (&str, String) {
        let words: Vec<_> = request_line.split(' ').collect();
        let path = words[1].strip_prefix("/admin/v1/tenants/").unwrap();
        match words[0] {
            "PUT" if path.contains("/keys/") => {
                let key: serde_json::Value = serde_json::from_slice(body).unwrap();
                self.state().service_key = key["secret"].as_str().unwrap().to_owned();
                ("200 OK", "{}".to_owned())
            }
            "PUT" if self.state().tenants.insert(path.to_owned()) => ("200 OK", "{}".to_owned()),
            "DELETE" if self.state().tenants.remove(path) => ("204 No Content", String::new()),
            _ => ("404 Not Found", String::new()),
        }
    }

    fn serve_stomp(&self, socket: &TcpStream) {
        let wrap = || WebSocket::from_raw_socket(socket.try_clone().unwrap(), Role::Server, None);
        let (mut client, mut held, mut subscription) = (wrap(), String::new(), String::new());
        while let Ok(Message::Text(frame)) = client.read() {
            let (head, body) = frame.strip_suffix('\0').unwrap().split_once("\n\n").unwrap();
            let headers: HashMap<_, _> = head.lines().filter_map(|line| line.split_once(':')).collect();
            // Other threads write to a consumer's socket too, so all writing is under this lock.
            let mut state = self.state();
            let reaction = match head.lines().next().unwrap() {
                "CONNECT" => {
                    assert!(
                        state.tenants.contains(headers["login"]) && headers["passcode"] == state.service_key
                    );
                    Reaction::Say("CONNECTED\nversion:1.2\n\n\0")
                }
                "SUBSCRIBE" => {
                    subscription = headers["destination"].to_owned();
                    self.subscribe(state.destinations.entry(subscription.clone()).or_default(), wrap())
                }
                "SEND" => self.take(&mut state, &headers, body, &mut held),
                "ACK" => self.ack(state.destinations.get_mut(&subscription).unwrap(), &headers),
                command => {
                    assert_eq!(command, "DISCONNECT");
                    Reaction::Confirm
                }
            };
            match (reaction, headers.get("receipt")) {
                (Reaction::Confirm, Some(id)) => {
                    say(&mut client, &format!("RECEIPT\nreceipt-id:{id}\nextra:1\n\n\0"))
                }
                (Reaction::Confirm | Reaction::Ignore, _) => {}
                (Reaction::Say(frame), _) => say(&mut client, frame),
                (Reaction::HangUp, _) => {
                    drop((client.close(None), state));
                    // Closing with unread input would reset the connection, and lose what was said.
                    while client.read().is_ok() {}
                    return;
                }
            }
        }
    }

    fn subscribe(&self, destination: &mut Destination, mut consumer: WebSocket<TcpStream>) -> Reaction {
        let mut due: Vec<_> = destination.unacked.iter().copied().collect();
        match self.fault {
            _ if !destination.has_dropped_consumer => {}
            Fault::Crash(Recovery::RevivesAnAckedMessage) => due.insert(0, 0),
            Fault::Crash(Recovery::SwapsTheUnacked) => due.swap(0, 1),
            _ => {}
        }
        destination.unacked.extend(&due);
        due.into_iter().for_each(|id| deliver(&mut consumer, id, &destination.stored[id]));
        destination.consumers.push(consumer);
        Reaction::Confirm
    }

    fn take(
        &self,
        state: &mut State,
        headers: &HashMap<&str, &str>,
        body: &str,
        held: &mut String,
    ) -> Reaction {
        let destination = state.destinations.entry(headers["destination"].to_owned()).or_default();
        let is_known =
            headers.get("idempotency-key").is_some_and(|key| !destination.keys.insert((*key).to_owned()));
        if is_known && self.fault != Fault::Crash(Recovery::ForgetsKeys) {
            return Reaction::Confirm;
        }
        let corrupted = body.replace("fill", "fell");
        let (bodies, reaction) = match (self.fault, headers["receipt"].parse::<u64>().unwrap()) {
            (Fault::Lose, STRUCK) => (vec![], Reaction::Confirm),
            (Fault::Repeat, STRUCK) => (vec![body, body], Reaction::Confirm),
            (Fault::Swap, STRUCK) => {
                *held = body.to_owned();
                (vec![], Reaction::Confirm)
            }
            (Fault::Swap, next) if next == STRUCK + 1 => (vec![body, held], Reaction::Confirm),
            (Fault::Corrupt, STRUCK) => (vec![&*corrupted], Reaction::Confirm),
            (Fault::Refuse, STRUCK) => (vec![], Reaction::Say("ERROR\nmessage:the disk is full\n\n\0")),
            (Fault::HangUp, STRUCK) => (vec![], Reaction::HangUp),
            (Fault::SkipReceipt, STRUCK) | (Fault::FallSilent, STRUCK..) => (vec![], Reaction::Ignore),
            (Fault::Pause, STRUCK) => {
                thread::sleep(PAUSE);
                (vec![body], Reaction::Confirm)
            }
            (Fault::Crash(recovery), STRUCK)
                if !std::mem::replace(&mut destination.has_dropped_producer, true) =>
            {
                (if recovery == Recovery::KeepsOnlyTheKey { vec![] } else { vec![body] }, Reaction::HangUp)
            }
            _ => (vec![body], Reaction::Confirm),
        };
        for body in bodies {
            let id = destination.stored.len();
            destination.stored.push(body.to_owned());
            destination.unacked.insert(id);
            destination.consumers.iter_mut().for_each(|consumer| deliver(consumer, id, body));
            state.deliveries += destination.consumers.len() as u64;
        }
        reaction
    }

    fn ack(&self, destination: &mut Destination, headers: &HashMap<&str, &str>) -> Reaction {
        let id: usize = headers["id"].parse().unwrap();
        if matches!(self.fault, Fault::Crash(_)) && !destination.has_dropped_consumer && id >= STRUCK as usize
        {
            if id == STRUCK as usize {
                return Reaction::Ignore;
            }
            destination.has_dropped_consumer = true;
            destination.consumers.clear();
            return Reaction::HangUp;
        }
        assert!(destination.unacked.remove(&id));
        Reaction::Confirm
    }
}

enum Reaction {
    /// With a receipt, if the frame asks for one.
    Confirm,
    Ignore,
    Say(&'static str),
    HangUp,
}

fn deliver(consumer: &mut WebSocket<TcpStream>, id: usize, body: &str) {
    say(consumer, &format!("MESSAGE\nmessage-id:0\nack:{id}\ncontent-length:{}\n\n{body}\0", body.len()));
}

/// A client that has failed its run is gone, which is no fault of the mock.
fn say(client: &mut WebSocket<TcpStream>, frame: &str) {
    drop(client.send(Message::text(frame)));
}
