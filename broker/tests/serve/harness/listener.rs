//! An HTTP server on loopback, for the broker's own requests.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};

use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::Value;

use super::PATIENCE;

pub struct Listener {
    pub url: String,
    response: Arc<Mutex<String>>,
    bodies: Receiver<Vec<u8>>,
}

impl Listener {
    pub fn http() -> Self {
        Self::start(None)
    }

    /// Also gives its self-signed certificate, as PEM.
    pub fn https() -> (Self, String) {
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
        #[expect(deprecated, reason = "the broker has no other provider")]
        let config = ServerConfig::builder().with_no_client_auth();
        let config = config.with_single_cert(vec![identity.cert.der().clone()], key.into()).unwrap();
        (Self::start(Some(Arc::new(config))), identity.cert.pem())
    }

    /// `head` is the status and any headers.
    pub fn answer_with(&self, head: &str, body: impl ToString) {
        let body = body.to_string();
        *self.response.lock().unwrap() =
            format!("HTTP/1.1 {head}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    }

    #[track_caller]
    pub fn next(&self) -> Value {
        serde_json::from_slice(&self.bodies.recv_timeout(PATIENCE).unwrap()).unwrap()
    }

    /// Takes the requests that have come, and counts them.
    pub fn count(&self) -> usize {
        self.bodies.try_iter().count()
    }

    fn start(tls: Option<Arc<ServerConfig>>) -> Self {
        let (socket, (sender, bodies)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}/callback", socket.local_addr().unwrap());
        let listener = Self { url, response: Arc::default(), bodies };
        listener.answer_with("200 OK", "");
        let response = listener.response.clone();
        std::thread::spawn(move || {
            for stream in socket.incoming().flatten() {
                match tls.clone().map(|config| ServerConnection::new(config).unwrap()) {
                    Some(session) => serve(StreamOwned::new(session, stream), &sender, &response),
                    None => serve(stream, &sender, &response),
                };
            }
        });
        listener
    }
}

fn serve(mut stream: impl Read + Write, bodies: &Sender<Vec<u8>>, response: &Mutex<String>) -> Option<()> {
    let (mut bytes, mut part) = (Vec::new(), [0; 4096]);
    let body = loop {
        let count = stream.read(&mut part).ok().filter(|&count| count > 0)?;
        bytes.extend(&part[..count]);
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut request = httparse::Request::new(&mut headers);
        let httparse::Status::Complete(start) = request.parse(&bytes).unwrap() else { continue };
        let length = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
        let length = length.map_or(0, |header| str::from_utf8(header.value).unwrap().parse().unwrap());
        if bytes.len() == start + length {
            break bytes.split_off(start);
        }
    };
    bodies.send(body).ok()?;
    stream.write_all(response.lock().unwrap().as_bytes()).ok()
}
