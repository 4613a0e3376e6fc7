//! One queue or topic, with its producer and consumers: what each sends in answer to the server.

use std::collections::VecDeque;
use std::mem::swap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::meter::Clock;
use super::part::{Stage, Work};
use crate::checker::Checker;
use crate::dialects::Farewell;
use crate::{Connection, Dialect, Event, Faults, QueueNumber, Sequence, Side, Stamp};

const READ_BYTES: usize = 128 << 10;
/// A server drops a topic's subscriber that falls far behind. So its producer waits while the subscribers
/// are, on average, more than this many windows behind.
const TOPIC_LEAD_WINDOWS: u64 = 8;

/// All connections read through the same memory, which so stays in the CPU's cache.
pub struct Buffers {
    wire: Box<[u8]>,
    stream: Vec<u8>,
}

impl Buffers {
    pub fn new() -> Self {
        Self { wire: vec![0; READ_BYTES].into(), stream: Vec::new() }
    }
}

pub enum Served {
    Done,
    /// The socket may hold more.
    HasMore,
    /// The connection has ended before its time.
    Lost(anyhow::Error),
}

pub struct Flow {
    number: QueueNumber,
    /// The producer, and then the consumers.
    seats: Vec<Seat>,
    sent: u64,
    unreceipted: VecDeque<Stamp>,
    /// The sum of the checkers' frontiers.
    reached: u64,
}

struct Seat {
    connection: Option<Connection>,
    /// A producer has one only if it gets its messages' outcomes itself.
    checker: Option<Checker>,
    is_finished: bool,
}

impl Flow {
    pub fn new(number: QueueNumber, consumers: usize, reconnects: bool) -> Self {
        let checker = if reconnects { Checker::across_connections } else { Checker::default };
        let seats = (0..=consumers).map(|seat| Seat {
            connection: None,
            checker: (seat > 0 || consumers == 0).then(checker),
            is_finished: false,
        });
        Self { number, seats: seats.collect(), sent: 0, unreceipted: VecDeque::new(), reached: 0 }
    }

    pub fn seats(&self) -> usize {
        self.seats.len()
    }

    pub fn connection(&mut self, seat: usize) -> Option<&mut Connection> {
        self.seats[seat].connection.as_mut()
    }

    /// A producer's new connection first sends again what has no receipt.
    pub fn open(&mut self, seat: usize, work: &mut Work, patience: Duration) -> Result<&mut Connection> {
        let mut connection = match &mut work.dialect.receiver {
            Some(receiver) if seat > 0 => receiver.open(self.number, patience)?,
            _ => work.dialect.sender.open(self.number, patience)?,
        };
        for stamp in self.unreceipted.iter().filter(|_| seat == 0) {
            let body = work.bodies.make(self.number, *stamp);
            work.dialect.sender.send(self.number, *stamp, body, &mut connection.outgoing);
        }
        if work.stage == Stage::Finishing {
            side(&work.dialect, seat).finish(&mut connection.outgoing);
        }
        self.seats[seat].checker.iter_mut().for_each(Checker::reconnect);
        Ok(self.seats[seat].connection.insert(connection))
    }

    /// Reads once from a connection, and writes what follows from that.
    pub fn serve(
        &mut self,
        seat: usize,
        work: &mut Work,
        buffers: &mut Buffers,
        clock: Clock,
    ) -> Result<Served> {
        let Some(connection) = &mut self.seats[seat].connection else { return Ok(Served::Done) };
        let borrows = connection.incoming.stream.is_empty();
        if borrows {
            swap(&mut connection.incoming.stream, &mut buffers.stream);
        }
        if connection.is_readable() {
            connection.receive(&mut buffers.wire)?;
        }
        match self.take_events(seat, work, clock.now()) {
            Err(error) if error.is::<Farewell>() => {
                self.seats[seat].connection = None;
                return Ok(Served::Lost(error));
            }
            taken => taken?,
        }

        let Seat { connection: slot, is_finished, .. } = &mut self.seats[seat];
        let connection = slot.as_mut().expect("it was just read");
        let stream = &mut connection.incoming.stream;
        if borrows {
            swap(stream, &mut buffers.stream);
            stream.append(&mut buffers.stream);
        }
        if *is_finished {
            *slot = None;
            return Ok(Served::Done);
        }
        if let Err(error) = connection.ensure_open() {
            *slot = None;
            return Ok(Served::Lost(error));
        }
        let served = if connection.is_readable() { Served::HasMore } else { Served::Done };
        if seat > 0 {
            connection.flush()?;
        }
        if seat == 0 || work.workload.scenario.is_topic() {
            self.produce(work, clock)?;
        }
        Ok(served)
    }

    /// Sends as many messages as the window and the schedule allow.
    pub fn produce(&mut self, work: &mut Work, clock: Clock) -> Result<()> {
        let (in_flight, subscribers) = (work.workload.in_flight as u64, work.workload.subscribers as u64);
        let is_far_ahead = work.workload.scenario.is_topic()
            && self.deliveries_due() > TOPIC_LEAD_WINDOWS * in_flight * subscribers;
        let Some(connection) = &mut self.seats[0].connection else { return Ok(()) };
        let room = in_flight - self.unreceipted.len() as u64;
        if work.stage == Stage::Sending && room > 0 && !is_far_ahead {
            let now = clock.now();
            for sequence in (self.sent..work.send_limit(self.number).min(self.sent + room)).map(Sequence) {
                let due_at = work.schedule.as_ref().map(|schedule| schedule.time_of(self.number, sequence));
                let stamp = Stamp { sequence, sent_at_nanos: due_at.unwrap_or(now) };
                let body = work.bodies.make(self.number, stamp);
                work.dialect.sender.send(self.number, stamp, body, &mut connection.outgoing);
                self.unreceipted.push_back(stamp);
                self.sent += 1;
            }
        }
        connection.flush()
    }

    pub fn finish(&mut self, work: &Work) -> Result<()> {
        for (seat, Seat { connection, .. }) in self.seats.iter_mut().enumerate() {
            if let Some(connection) = connection {
                side(&work.dialect, seat).finish(&mut connection.outgoing);
                connection.flush()?;
            }
        }
        Ok(())
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn unreceipted(&self) -> usize {
        self.unreceipted.len()
    }

    pub fn deliveries_due(&self) -> u64 {
        self.sent * (self.seats.len() as u64 - 1).max(1) - self.reached
    }

    pub fn is_finished(&self) -> bool {
        self.seats.iter().all(|seat| seat.is_finished)
    }

    pub fn redelivered(&self) -> u64 {
        self.checkers().map(Checker::redelivered).sum()
    }

    pub fn faults(&self) -> Faults {
        self.checkers().map(|checker| checker.faults(self.sent)).sum()
    }

    fn checkers(&self) -> impl Iterator<Item = &Checker> {
        self.seats.iter().filter_map(|seat| seat.checker.as_ref())
    }

    fn take_events(&mut self, seat: usize, work: &mut Work, now: u64) -> Result<()> {
        let Seat { connection, checker, is_finished } = &mut self.seats[seat];
        let Connection { incoming, outgoing, .. } = connection.as_mut().expect("it was just read");
        let (side, is_finishing) = (side(&work.dialect, seat), work.stage == Stage::Finishing);
        let mut decoded = 0;
        while !*is_finished && let Some((event, length)) = side.decode(&incoming.stream[decoded..])? {
            decoded += length;
            let stamp = match event {
                Event::Delivery { body, ack } => {
                    let stamp = work.bodies.verify(self.number, body);
                    if let Some(receiver) = work.dialect.receiver.as_ref().filter(|_| !is_finishing) {
                        receiver.ack(ack, stamp.map(|stamp| stamp.sequence), outgoing);
                    }
                    stamp
                }
                Event::Outcome(stamp) => stamp,
                Event::Receipt(Sequence(sequence)) if seat == 0 => {
                    let due = self.unreceipted.pop_front().context("a receipt came when none was due")?;
                    ensure!(
                        sequence == due.sequence.0,
                        "receipt {sequence} came when {} was due",
                        due.sequence.0
                    );
                    work.tally.receipt(due.sent_at_nanos, now);
                    work.progress_at = now;
                    continue;
                }
                Event::AckReceipt(sequence) => {
                    checker.as_mut().context("a producer got the receipt of an ack")?.confirm_ack(sequence);
                    continue;
                }
                Event::Finished if is_finishing => {
                    (*is_finished, work.progress_at) = (true, now);
                    continue;
                }
                Event::Ping(answer) => {
                    outgoing.message(&[&answer]);
                    continue;
                }
                Event::Other => continue,
                Event::Receipt(_) | Event::Finished => bail!("a receipt came when none was due"),
            };
            let checker = checker.as_mut().context("a message came without a subscription")?;
            let frontier = checker.frontier();
            let is_first = checker.deliver(stamp.map(|stamp| stamp.sequence), self.sent);
            self.reached += checker.frontier() - frontier;
            if let Some(stamp) = stamp.filter(|_| is_first) {
                work.tally.delivery(stamp.sent_at_nanos, now);
                work.progress_at = now;
            }
        }
        incoming.stream.drain(..decoded);
        Ok(())
    }
}

fn side(dialect: &Dialect, seat: usize) -> &dyn Side {
    match &dialect.receiver {
        Some(receiver) if seat > 0 => &**receiver,
        _ => &*dialect.sender,
    }
}
