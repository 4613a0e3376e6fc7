//! One queue's producer and consumer: what each sends in answer to the server.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::body::{Bodies, Stamp};
use crate::checker::Checker;
use crate::meter::Meter;
use crate::{Connection, Dialect, Event, QueueNumber};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Producer,
    Consumer,
}

pub const ROLES: [Role; 2] = [Role::Producer, Role::Consumer];

/// What all queues of a run share.
pub struct Run<'a, D> {
    pub dialect: &'a mut D,
    pub bodies: Bodies,
    pub meter: Meter,
    pub in_flight: usize,
    /// How many messages a producer may have sent in all.
    pub send_limit: u64,
    /// When the last receipt, first delivery or confirmation came.
    pub progress_at: Duration,
}

pub struct Queue {
    pub checker: Checker,
    number: QueueNumber,
    /// By role. A connection is dropped once the server has confirmed its end.
    connections: [Option<Connection>; 2],
    unreceipted: VecDeque<Stamp>,
    finishing: bool,
}

impl Queue {
    pub fn open(number: QueueNumber, dialect: &mut impl Dialect, patience: Duration) -> Result<Self> {
        let consumer =
            dialect.open_consumer(number, patience).with_context(|| name(number, Role::Consumer))?;
        let producer =
            dialect.open_producer(number, patience).with_context(|| name(number, Role::Producer))?;
        let connections = [Some(producer), Some(consumer)];
        Ok(Self {
            checker: Checker::default(),
            number,
            connections,
            unreceipted: VecDeque::new(),
            finishing: false,
        })
    }

    pub fn connection(&mut self, role: Role) -> Option<&mut Connection> {
        self.connections[role as usize].as_mut()
    }

    /// Reads at most once from each connection, so no queue starves another, and writes the answers.
    pub fn turn(&mut self, run: &mut Run<impl Dialect>) -> Result<()> {
        for role in ROLES {
            self.serve(role, run).with_context(|| name(self.number, role))?;
        }
        Ok(())
    }

    /// Asks the server to confirm both connections' work. Later deliveries are checked but not acked.
    pub fn finish(&mut self, dialect: &mut impl Dialect) {
        self.finishing = true;
        for connection in self.connections.iter_mut().flatten() {
            dialect.finish(&mut connection.outgoing);
        }
    }

    pub fn has_input(&self) -> bool {
        self.connections.iter().flatten().any(Connection::is_readable)
    }

    pub fn unreceipted(&self) -> usize {
        self.unreceipted.len()
    }

    pub fn is_finished(&self) -> bool {
        self.connections.iter().all(Option::is_none)
    }

    fn serve(&mut self, role: Role, run: &mut Run<impl Dialect>) -> Result<()> {
        if self.connection(role).is_some_and(|connection| connection.is_readable()) {
            self.receive(role, run)?;
        }
        if role == Role::Producer {
            self.fill_window(run);
        }
        self.connection(role).map_or(Ok(()), Connection::flush)
    }

    fn receive(&mut self, role: Role, run: &mut Run<impl Dialect>) -> Result<()> {
        let Some(connection) = &mut self.connections[role as usize] else { return Ok(()) };
        connection.receive()?;
        let now = run.meter.now();
        let age_nanos = |stamp: Stamp| (now.as_nanos() as u64).saturating_sub(stamp.sent_at_nanos);
        let mut decoded = 0;
        while let Some((event, length)) = run.dialect.decode(&connection.incoming.stream[decoded..])? {
            decoded += length;
            match (event, role) {
                (Event::Receipt(sequence), Role::Producer) => {
                    let due = self.unreceipted.pop_front().context("a receipt came when none was due")?;
                    ensure!(
                        sequence == due.sequence,
                        "receipt {} came when {} was due",
                        sequence.0,
                        due.sequence.0
                    );
                    run.meter.receipt(age_nanos(due));
                    run.progress_at = now;
                }
                (Event::Delivery { body, ack }, Role::Consumer) => {
                    let stamp = run.bodies.verify(self.number, body);
                    let is_first = self.checker.deliver(stamp.map(|stamp| stamp.sequence));
                    if let Some(stamp) = stamp.filter(|_| is_first) {
                        run.meter.delivery(age_nanos(stamp));
                        run.progress_at = now;
                    }
                    if !self.finishing {
                        run.dialect.ack(self.number, ack, &mut connection.outgoing);
                    }
                }
                (Event::Finished, _) if self.finishing => {
                    self.connections[role as usize] = None;
                    run.progress_at = now;
                    return Ok(());
                }
                (Event::Ping(answer), _) => connection.outgoing.message(&[answer]),
                (Event::Other, _) => {}
                (Event::Delivery { .. }, Role::Producer) => bail!("a message came without a subscription"),
                (Event::Receipt(_) | Event::Finished, _) => bail!("a receipt came when none was due"),
            }
        }
        connection.incoming.stream.drain(..decoded);
        connection.ensure_open()
    }

    fn fill_window(&mut self, run: &mut Run<impl Dialect>) {
        let Some(connection) = &mut self.connections[Role::Producer as usize] else { return };
        let room = (run.in_flight - self.unreceipted.len()) as u64;
        let count = room.min(run.send_limit.saturating_sub(self.checker.sent()));
        if count == 0 {
            return;
        }
        let sent_at_nanos = run.meter.now().as_nanos() as u64;
        for _ in 0..count {
            let stamp = Stamp { sequence: self.checker.send(), sent_at_nanos };
            let body = run.bodies.make(self.number, stamp);
            run.dialect.send(self.number, stamp.sequence, body, &mut connection.outgoing);
            self.unreceipted.push_back(stamp);
        }
    }
}

fn name(QueueNumber(number): QueueNumber, role: Role) -> String {
    match role {
        Role::Producer => format!("the producer of queue {number}"),
        Role::Consumer => format!("the consumer of queue {number}"),
    }
}
