//! What the engine needs to know about a wire protocol, and the protocols that Tillwire speaks.

mod cashless;
mod json;
mod notify;
mod relay;
mod stomp;
mod stomp_frame;
mod terminal;
mod till;

use std::time::Duration;

use anyhow::Result;
pub use stomp::{Acks, StompLogin, StompReceiver, StompSender};

use crate::tenant::Tenant;
use crate::{Connection, Outgoing, Scenario, Stamp};

/// One of a workload's queues, topics or clients, from 0.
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
    /// In a protocol without bodies, the result of a message. `None` is a wrong result.
    Outcome(Option<Stamp>),
    /// The server has taken the ack of this message.
    AckReceipt(Sequence),
    /// The answer to [`Side::finish`].
    Finished,
    /// A keep-alive that wants this answer.
    Ping(Vec<u8>),
    /// A frame that says nothing about the workload.
    Other,
}

/// The server's reason for ending a connection. A run that reconnects goes on.
#[derive(Debug)]
pub(crate) struct Farewell(String);

impl std::error::Error for Farewell {}

impl std::fmt::Display for Farewell {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// The first frame of some input and its length, or `None` while it is incomplete.
pub type Decoded<'a> = Result<Option<(Event<'a>, usize)>>;

/// One end of a protocol. What runs for every message should not allocate.
pub trait Side {
    /// Opens a connection that is ready for `queue`. Its receivers are opened before its sender.
    fn open(&mut self, queue: QueueNumber, patience: Duration) -> Result<Connection>;

    fn decode<'a>(&self, input: &'a [u8]) -> Decoded<'a>;

    /// Asks the server to confirm that it has everything sent on this connection.
    fn finish(&self, outgoing: &mut Outgoing);
}

pub trait Sender: Side {
    /// Sends one message and asks for its receipt.
    fn send(&mut self, queue: QueueNumber, stamp: Stamp, body: &[u8], outgoing: &mut Outgoing);
}

pub trait Receiver: Side {
    /// Acknowledges one delivery, which has a sequence unless it is damaged.
    fn ack(&self, token: &[u8], sequence: Option<Sequence>, outgoing: &mut Outgoing);
}

pub struct Dialect {
    pub sender: Box<dyn Sender>,
    /// Without one, outcomes come on the sender's connection.
    pub receiver: Option<Box<dyn Receiver>>,
}

impl Dialect {
    pub fn new(sender: impl Sender + 'static, receiver: impl Receiver + 'static) -> Self {
        Self { sender: Box::new(sender), receiver: Some(Box::new(receiver)) }
    }

    /// Tillwire's protocols for `scenario`. Each queue or client is named by `name` and its number.
    pub(crate) fn of_tillwire(
        tenant: &Tenant,
        scenario: Scenario,
        name: String,
        reconnects: bool,
    ) -> Result<Self> {
        let login = tenant.stomp_login();
        let to = |place: &str| StompSender {
            is_keyed: reconnects,
            ..StompSender::new(login.clone(), format!("{place}/{name}"))
        };
        let from = |place: &str, acks| StompReceiver {
            login: login.clone(),
            prefix: format!("{place}/{name}"),
            headers: "",
            acks,
        };
        let acks = if reconnects { Acks::Confirmed } else { Acks::Each };
        let (tenant, name) = (tenant.clone(), name.clone());
        Ok(match scenario {
            Scenario::Pipelined | Scenario::Fleet | Scenario::Backlog => {
                Self::new(to("/queue"), from("/queue", acks))
            }
            Scenario::Fanout | Scenario::Idle => Self::new(to("/topic"), from("/topic", Acks::None)),
            Scenario::Relay => Self::new(to("/queue/device"), relay::Devices::new(tenant, name)?),
            Scenario::Terminal => {
                let stomp = from("/queue/terminal", acks);
                Self::new(to("/queue/terminal"), terminal::Terminals { tenant, name, stomp })
            }
            Scenario::Till => Self::new(
                StompSender { envelope: till::CALL, ..to("/queue/pos") },
                till::Tills { tenant, name },
            ),
            Scenario::Notify => Self::new(to("/topic/notify"), notify::Pages::new(&tenant, name)?),
            Scenario::Cashless => {
                Self { sender: Box::new(cashless::Sales::new(tenant, name)?), receiver: None }
            }
        })
    }
}
