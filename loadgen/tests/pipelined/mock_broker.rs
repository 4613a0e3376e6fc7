//! Just enough of the admin API and of STOMP to serve the workload, with one fault on request.

use std::collections::{BTreeSet, HashMap};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use tungstenite::handshake::derive_accept_key;
use tungstenite::protocol::Role;
use tungstenite::{Message, WebSocket};

pub const ADMIN_TOKEN: &str = "the-mock-admin-token";
const SERVICE_KEY: &str = "the-mock-service-key";
/// The message of each queue that a fault strikes.
pub const STRUCK: u64 = 5;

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
}

#[derive(Default)]
pub struct State {
    pub tenants: BTreeSet<String>,
    pub deliveries: u64,
    pub unacked: BTreeSet<String>,
    consumers: HashMap<String, WebSocket<TcpStream>>,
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
        let headers: HashMap<_, _> = lines
            .iter()
            .filter_map(|line| line.split_once(": "))
            .map(|(name, value)| (name.to_lowercase(), value))
            .collect();
        let length = headers.get("content-length").map_or(0, |length| length.parse().unwrap());
        reader.read_exact(&mut vec![0; length]).unwrap();

        if lines[0].starts_with("GET /webs ") {
            let accept = derive_accept_key(headers["sec-websocket-key"].as_bytes());
            write!(socket, "HTTP/1.1 101 Switching Protocols\r\nSec-WebSocket-Accept: {accept}\r\n\r\n")
                .unwrap();
            return self.serve_stomp(&socket);
        }
        let (status, body) = if headers["authorization"] == format!("Bearer {ADMIN_TOKEN}") {
            self.administer(&lines[0])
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

    fn administer(&self, request_line: &str) -> (&str, String) {
        let words: Vec<_> = request_line.split(' ').collect();
        let path = words[1].strip_prefix("/admin/v1/tenants/").unwrap();
        match words[0] {
            "PUT" if path.contains("/keys/") => ("200 OK", format!(r#"{{"secret":"{SERVICE_KEY}"}}"#)),
            "PUT" if self.state().tenants.insert(path.to_owned()) => ("200 OK", "{}".to_owned()),
            "DELETE" if self.state().tenants.remove(path) => ("204 No Content", String::new()),
            _ => ("404 Not Found", String::new()),
        }
    }

    fn serve_stomp(&self, socket: &TcpStream) {
        let wrap = || WebSocket::from_raw_socket(socket.try_clone().unwrap(), Role::Server, None);
        let mut client = wrap();
        let mut held = String::new();
        while let Ok(Message::Text(frame)) = client.read() {
            let (head, body) = frame.strip_suffix('\0').unwrap().split_once("\n\n").unwrap();
            let headers: HashMap<_, _> = head.lines().filter_map(|line| line.split_once(':')).collect();
            match head.lines().next().unwrap() {
                "CONNECT" => {
                    assert!(
                        self.state().tenants.contains(headers["login"]) && headers["passcode"] == SERVICE_KEY
                    );
                    say(&mut client, "CONNECTED\nversion:1.2\n\n\0");
                }
                "SUBSCRIBE" => {
                    assert_eq!(headers["ack"], "client-individual");
                    self.state().consumers.insert(headers["destination"].to_owned(), wrap());
                }
                "SEND" => {
                    let deliver = |body: &str| self.deliver(headers["destination"], body);
                    match (self.fault, headers["receipt"].parse::<u64>().unwrap()) {
                        (Fault::Lose, STRUCK) => {}
                        (Fault::Repeat, STRUCK) => [body, body].into_iter().for_each(deliver),
                        (Fault::Swap, STRUCK) => held = body.to_owned(),
                        (Fault::Swap, next) if next == STRUCK + 1 => {
                            [body, &held].into_iter().for_each(deliver)
                        }
                        (Fault::Corrupt, STRUCK) => deliver(&body.replace("fill", "fell")),
                        (Fault::Refuse, STRUCK) => say(&mut client, "ERROR\nmessage:the disk is full\n\n\0"),
                        (Fault::HangUp, STRUCK) => drop(client.close(None)),
                        (Fault::SkipReceipt, STRUCK) | (Fault::FallSilent, STRUCK..) => continue,
                        _ => deliver(body),
                    }
                }
                "ACK" => assert!(self.state().unacked.remove(headers["id"])),
                command => assert_eq!(command, "DISCONNECT"),
            }
            if let Some(id) = headers.get("receipt") {
                say(&mut client, &format!("RECEIPT\nreceipt-id:{id}\nextra:1\n\n\0"));
            }
        }
    }

    fn deliver(&self, destination: &str, body: &str) {
        let mut state = self.state();
        state.deliveries += 1;
        let id = format!("ack-{}", state.deliveries);
        let frame = format!("MESSAGE\nmessage-id:0\nack:{id}\ncontent-length:{}\n\n{body}\0", body.len());
        state.unacked.insert(id);
        say(state.consumers.get_mut(destination).unwrap(), &frame);
    }
}

/// A client that has failed its run is gone, which is no fault of the mock.
fn say(client: &mut WebSocket<TcpStream>, frame: &str) {
    drop(client.send(Message::text(frame)));
}
