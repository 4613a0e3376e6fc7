//! What the engine needs to know about a wire protocol.

use std::time::Duration;

use anyhow::Result;

use crate::{Connection, Outgoing};

/// One of a run's queues, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueNumber(pub usize);

/// A message's place among those sent to its queue, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sequence(pub u64);

/// A frame from the server.
#[derive(Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// The server has taken this message.
    Receipt(Sequence),
    /// A message, with the token that acknowledges it.
    Delivery { body: &'a [u8], ack: &'a [u8] },
    /// The answer to [`Dialect::finish`].
    Finished,
    /// A keep-alive that wants this answer.
    Ping(&'static [u8]),
    /// A frame that says nothing about the workload.
    Other,
}

/// A protocol over WebSocket. `send`, `ack` and `decode` run for every message and must not allocate.
pub trait Dialect {
    /// Opens a connection that may send to `queue`.
    fn open_producer(&mut self, queue: QueueNumber, patience: Duration) -> Result<Connection>;

    /// Opens a connection that is subscribed to `queue`. This comes before the queue's producer.
    fn open_consumer(&mut self, queue: QueueNumber, patience: Duration) -> Result<Connection>;

    /// Sends one message and asks for its receipt.
    fn send(&mut self, queue: QueueNumber, sequence: Sequence, body: &[u8], outgoing: &mut Outgoing);

    /// Acknowledges one delivery.
    fn ack(&mut self, queue: QueueNumber, token: &[u8], outgoing: &mut Outgoing);

    /// Asks the server to confirm that it has everything sent on this connection.
    fn finish(&mut self, outgoing: &mut Outgoing);

    /// Returns the first frame of `input` and its length, or `None` while it is incomplete.
    fn decode<'a>(&self, input: &'a [u8]) -> Result<Option<(Event<'a>, usize)>>;
}
