//! Connections that are subscribed, each to a topic of its own, and silent.
//!
//! Each proves at the end that it is still subscribed, by getting back a message that it sends.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::body::{self, Bodies};
use crate::checker::Checker;
use crate::{Connection, Dialect, Event, Figures, QueueNumber, Sequence, Stamp, Workload};

/// The most that one carried message holds.
const CARRIED_BODY_BYTES: usize = 64 << 10;

pub struct Crowd {
    workload: Workload,
    dialect: Dialect,
    members: Vec<Member>,
}

struct Member {
    queue: QueueNumber,
    connection: Connection,
    checker: Checker,
    sent: u64,
}

impl Crowd {
    pub fn new(workload: Workload, dialect: Dialect) -> Self {
        Self { workload, dialect, members: Vec::new() }
    }

    /// Opens the connections one by one, and has each carry its bytes in both directions.
    pub fn gather(&mut self, patience: Duration, mut on_each: impl FnMut() -> Result<()>) -> Result<()> {
        let Workload { queues, carry_bytes, .. } = self.workload;
        let mut bodies = Bodies::new(carry_bytes.clamp(body::MIN_BYTES, CARRIED_BODY_BYTES));
        for queue in (0..queues).map(QueueNumber) {
            let receiver = self.dialect.receiver.as_mut().expect("an idle connection is a receiver");
            let connection = receiver.open(queue, patience).with_context(|| name(queue))?;
            let mut member = Member { queue, connection, checker: Checker::default(), sent: 0 };
            for _ in 0..carry_bytes.div_ceil(CARRIED_BODY_BYTES) {
                member.echo(&mut self.dialect, &mut bodies).with_context(|| name(queue))?;
            }
            member.connection.outgoing.shrink();
            member.connection.incoming.stream.shrink_to_fit();
            self.members.push(member);
            on_each()?;
        }
        Ok(())
    }

    pub fn disperse(mut self) -> Result<Figures> {
        let mut bodies = Bodies::new(self.workload.body_bytes);
        for member in &mut self.members {
            member.echo(&mut self.dialect, &mut bodies).with_context(|| name(member.queue))?;
        }
        let sent = self.members.iter().map(|member| member.sent).sum();
        let faults = self.members.iter().map(|member| member.checker.faults(member.sent)).sum();
        Ok(Figures { sent, checked: sent, faults, ..Figures::empty(self.workload) })
    }
}

impl Member {
    /// Sends a message to its own topic, and blocks until a delivery comes.
    fn echo(&mut self, dialect: &mut Dialect, bodies: &mut Bodies) -> Result<()> {
        let stamp = Stamp { sequence: Sequence(self.sent), sent_at_nanos: 0 };
        dialect.sender.send(self.queue, stamp, bodies.make(self.queue, stamp), &mut self.connection.outgoing);
        self.sent += 1;
        let receiver = dialect.receiver.as_ref().expect("an idle connection is a receiver");
        let mut answers = Vec::new();
        let stamp = self.connection.wait_for(|input| {
            let mut decoded = 0;
            answers.clear();
            while let Some((event, length)) = receiver.decode(&input[decoded..])? {
                decoded += length;
                match event {
                    Event::Delivery { body, .. } => {
                        return Ok(Some((bodies.verify(self.queue, body), decoded)));
                    }
                    Event::Ping(answer) => answers.push(answer),
                    _ => {}
                }
            }
            Ok(None)
        })?;
        answers.iter().for_each(|answer| self.connection.outgoing.message(&[answer]));
        self.checker.deliver(stamp.map(|stamp| stamp.sequence), self.sent);
        self.connection.flush()
    }
}

fn name(QueueNumber(number): QueueNumber) -> String {
    format!("idle connection {number}")
}
