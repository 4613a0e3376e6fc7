//! A TCP socket, with or without TLS.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::net::TcpStream;

use anyhow::Result;
use rustls::ClientConnection;

pub struct Socket {
    pub tcp: TcpStream,
    tls: Option<Box<ClientConnection>>,
}

impl Socket {
    /// Blocks until the TLS handshake is over.
    pub fn new(mut tcp: TcpStream, mut tls: Option<ClientConnection>) -> Result<Self> {
        while let Some(session) = tls.as_mut().filter(|session| session.is_handshaking()) {
            session.complete_io(&mut tcp)?;
        }
        Ok(Self { tcp, tls: tls.map(Box::new) })
    }

    /// One read of the socket. [`Self::open_up`] gives the meaning of those bytes.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.tcp.read(buffer)
    }

    /// Hands the plain text of `received` to `take`, in pieces.
    pub fn open_up(&mut self, mut received: &[u8], mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let Some(session) = &mut self.tls else { return take(received) };
        // rustls takes nothing after the server's closing alert.
        while !received.is_empty() && session.read_tls(&mut received)? > 0 {
            let mut bytes_due = session.process_new_packets()?.plaintext_bytes_to_read();
            while bytes_due > 0 {
                let mut reader = session.reader();
                let piece = reader.fill_buf()?;
                take(piece)?;
                let bytes = piece.len();
                reader.consume(bytes);
                bytes_due -= bytes;
            }
        }
        Ok(())
    }

    /// Takes some of `plain`. With TLS that waits in the session until the next call, which may be empty.
    pub fn write(&mut self, plain: &[u8]) -> io::Result<usize> {
        let Some(session) = &mut self.tls else { return self.tcp.write(plain) };
        while session.wants_write() {
            if session.write_tls(&mut self.tcp)? == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
        }
        session.writer().write(plain)
    }

    pub fn has_unwritten(&self) -> bool {
        self.tls.as_ref().is_some_and(|session| session.wants_write())
    }
}
