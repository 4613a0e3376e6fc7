use super::{Broker, Socket, Tenant};

pub struct Stomp {
    pub socket: Socket,
}

/// A frame from the broker. Its headers are as they were sent, with their escapes.
#[derive(Debug)]
pub struct Frame {
    pub command: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Broker {
    pub fn stomp(&self, tenant: &Tenant) -> Stomp {
        let mut stomp = Stomp::open(self);
        stomp.login(&tenant.name, &tenant.service, "accept-version:1.2\n");
        stomp.expect("CONNECTED");
        stomp
    }
}

impl Stomp {
    pub fn open(broker: &Broker) -> Self {
        Self { socket: broker.upgrade("/webs", &[]).unwrap() }
    }

    pub fn login(&mut self, tenant: &str, key: &str, headers: &str) {
        self.socket.send(&format!("CONNECT\n{headers}login:{tenant}\npasscode:{key}\n\n\0"));
    }

    /// `head` is the command and its headers, on lines.
    pub fn send(&mut self, head: &str, body: &str) {
        self.socket.send(&format!("{head}\n\n{body}\0"));
    }

    /// Sends a frame and expects its receipt next.
    #[track_caller]
    pub fn confirm(&mut self, head: &str, body: &str) -> Frame {
        self.send(&format!("{head}\nreceipt:r"), body);
        self.expect("RECEIPT")
    }

    pub fn publish(&mut self, to: &str, body: &str) -> String {
        self.confirm(&format!("SEND\ndestination:{to}"), body).id()
    }

    #[track_caller]
    pub fn subscribe(&mut self, to: &str, headers: &str) {
        self.confirm(&format!("SUBSCRIBE\nid:{to}\ndestination:{to}{headers}"), "");
    }

    /// Checks that the WebSocket message is exactly one frame.
    #[track_caller]
    pub fn next(&mut self) -> Frame {
        let bytes = loop {
            let message = self.socket.next();
            assert!(!message.is_close(), "expected a frame, not {message:?}");
            match message.into_data() {
                heartbeat if heartbeat == "\n" => {}
                bytes => break bytes,
            }
        };
        let split = memchr::memmem::find(&bytes, b"\n\n").unwrap();
        let mut lines = str::from_utf8(&bytes[..split]).unwrap().split('\n');
        let command = lines.next().unwrap().to_owned();
        let headers =
            lines.map(|line| line.split_once(':').unwrap()).map(|(a, b)| (a.to_owned(), b.to_owned()));
        let frame = Frame {
            command,
            headers: headers.collect(),
            body: bytes[split + 2..].strip_suffix(b"\0").unwrap().to_vec(),
        };
        assert_eq!(frame.header("content-length").unwrap_or("0"), frame.body.len().to_string());
        frame
    }

    #[track_caller]
    pub fn expect(&mut self, command: &str) -> Frame {
        let frame = self.next();
        assert_eq!(frame.command, command, "{:?}", frame.headers);
        frame
    }

    #[track_caller]
    pub fn bodies(&mut self, count: usize) -> Vec<String> {
        (0..count).map(|_| self.expect("MESSAGE").text().to_owned()).collect()
    }

    /// Expects an ERROR and then the close, and gives the error's text.
    #[track_caller]
    pub fn error(&mut self) -> String {
        let error = self.expect("ERROR");
        self.socket.close_code();
        error.text().to_owned()
    }
}

impl Frame {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn id(&self) -> String {
        self.header("message-id").unwrap().to_owned()
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }
}
