//! The pipelined workload's clients, as bytes in memory.

use std::io::Write;

const IN_FLIGHT: usize = 64;
const BODY_BYTES: usize = 256;
const UPGRADE: &[u8] = b"GET /webs HTTP/1.1\r\nHost: bench\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
    Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";

pub struct Client {
    /// What the broker has yet to read.
    pub input: Vec<u8>,
    pub deliveries: u64,
    /// A producer's next frame, or what a consumer sends after CONNECTED.
    frame: Vec<u8>,
    is_producer: bool,
    connect: Vec<u8>,
}

impl Client {
    pub fn producer(key: &str, queue: &str) -> Self {
        Self::new(key, &send_frame(queue), true)
    }

    pub fn consumer(key: &str, queue: &str) -> Self {
        Self::new(
            key,
            format!("SUBSCRIBE\nid:0\ndestination:{queue}\nack:client-individual\n\n\0").as_bytes(),
            false,
        )
    }

    /// Takes whole frames of the broker's, and answers them.
    pub fn hear(&mut self, mut output: &[u8]) {
        if output.starts_with(b"HTTP/1.1 101") {
            return self.input.extend_from_slice(&self.connect);
        }
        while !output.is_empty() {
            let (start, length) = match *output {
                [_, 126, high, low, ..] => (4, u16::from_be_bytes([high, low])),
                _ => (2, output[1].into()),
            };
            let frame;
            (frame, output) = output[start..].split_at(length.into());
            match frame[0] {
                b'R' => self.input.extend_from_slice(&self.frame),
                b'M' => self.acknowledge(frame),
                b'C' => (0..if self.is_producer { IN_FLIGHT } else { 1 })
                    .for_each(|_| self.input.extend_from_slice(&self.frame)),
                _ => panic!("the broker says {}", frame.escape_ascii()),
            }
        }
    }

    fn new(key: &str, frame: &[u8], is_producer: bool) -> Self {
        let connect = format!("CONNECT\naccept-version:1.2\nlogin:default\npasscode:{key}\n\n\0");
        let (frame, connect) = (masked(frame), masked(connect.as_bytes()));
        Self { input: UPGRADE.to_vec(), deliveries: 0, frame, is_producer, connect }
    }

    /// A mask of zeros costs the broker as much as any other.
    fn acknowledge(&mut self, message: &[u8]) {
        let id = memchr::memmem::find(&message[..128], b"\nack:").expect("it asks for an ack") + 5;
        for part in [b"\x81\x9a\0\0\0\0ACK\nid:", &message[id..id + 16], b"\n\n\0"] {
            self.input.extend_from_slice(part);
        }
        self.deliveries += 1;
    }
}

/// A SEND as loadgen makes it.
pub fn send_frame(queue: &str) -> Vec<u8> {
    let mut frame = Vec::new();
    let head = format!("destination:{queue}\nreceipt:123456\ncontent-type:application/json");
    write!(frame, "SEND\n{head}\ncontent-length:{BODY_BYTES}\n\n\"{:x<1$}\"\0", "", BODY_BYTES - 2)
        .expect("a Vec takes any write");
    frame
}

/// A client's WebSocket text frame.
pub fn masked(payload: &[u8]) -> Vec<u8> {
    const MASK: [u8; 4] = [0x37, 0xfa, 0x21, 0x3d];
    let [high, low] = (payload.len() as u16).to_be_bytes();
    let head = if payload.len() < 126 { &[0x81, 0x80 | low][..] } else { &[0x81, 0x80 | 126, high, low] };
    let payload = payload.iter().zip(MASK.iter().cycle()).map(|(byte, mask)| byte ^ mask);
    head.iter().copied().chain(MASK).chain(payload).collect()
}
