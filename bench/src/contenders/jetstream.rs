//! NATS JetStream as a contender, in the fastest configuration that does the same job.
//!
//! These choices come from runs of this workload with NATS 2.15 on one core:
//!
//! - One stream for each queue. One stream for all, with filtered consumers, is no faster.
//! - `limits` retention. `workqueue` and `interest` remove each message at its ack and are clearly
//!   slower. Tillwire's log keeps acked messages too.
//! - Push consumers. Pull consumers are a little slower.
//! - 1,000 unacked messages a consumer, the default of both servers. Lifting that limit, or giving Go's
//!   collector more room with `GOGC`, changes less than runs vary.
//! - The default persist mode, which writes before the receipt and syncs only on a timer. `async` gives
//!   receipts for messages that are not yet written, and it too gains less than runs vary.
//!
//! A topic is a stream that republishes what it has stored to plain subscribers, which do not ack. An idle
//! connection has a plain subscription, which costs less than a consumer.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use tillwire_loadgen::{
    Connection, Decoded, Dialect, Event, Outgoing, Plan, QueueNumber, Receiver, Report, Scenario, Sender,
    Sequence, Side, Stamp, unobserved,
};

use super::nats::{self, Api, Operation};
use super::{Clustered, Contender, version_of};
use crate::server::POLL_INTERVAL;

const READINESS_PATIENCE: Duration = Duration::from_secs(1);

pub struct JetStream {
    pub binary: PathBuf,
    pub syncs: bool,
}

impl Contender for JetStream {
    fn settings(&self) -> String {
        let syncing = if self.syncs { "sync_interval: always" } else { "no fsync before a receipt" };
        format!(
            "JetStream, {syncing}; a file stream for each queue, limits retention, push consumers with explicit \
             acks; a topic is stored and then republished"
        )
    }

    fn version(&self) -> Result<String> {
        version_of(&self.binary, "give --nats a NATS server, or leave that flag out")
    }

    fn commands(&self, directory: &Path, address: SocketAddr) -> Result<Vec<Command>> {
        Ok(vec![self.serve(directory, address, "")?])
    }

    fn is_ready(&self, address: SocketAddr) -> bool {
        Api::connect(address, READINESS_PATIENCE)
            .and_then(|mut api| api.call::<IgnoredAny>("INFO", ""))
            .is_ok()
    }

    fn load(&self, address: SocketAddr, plan: &Plan) -> Result<Report> {
        self.load_all(&[address], plan)
    }
}

impl JetStream {
    fn serve(&self, directory: &Path, address: SocketAddr, more: &str) -> Result<Command> {
        // The plain listener cannot be turned off. Port -1 gives it any free one.
        let (host, syncing) = (address.ip(), if self.syncs { ", sync_interval: always" } else { "" });
        let settings = format!(
            "listen: \"{host}:-1\"\nwebsocket {{ listen: \"{address}\", no_tls: true }}\n\
             jetstream {{ store_dir: data{syncing} }}\n{more}"
        );
        std::fs::write(directory.join("nats.conf"), settings)?;
        let mut command = Command::new(&self.binary);
        command.current_dir(directory).args(["--config", "nats.conf"]);
        Ok(command)
    }
}

impl Clustered for JetStream {
    fn node(
        &self,
        directory: &Path,
        (all, peer_port): (&[SocketAddr], u16),
        node: usize,
    ) -> Result<Option<Command>> {
        let (own, route) =
            (directory.join(format!("node-{node}")), |it: &SocketAddr| format!("{}:{peer_port}", it.ip()));
        let routes: Vec<_> = all.iter().map(|address| format!("nats://{}", route(address))).collect();
        let cluster = json!({ "name": "bench", "listen": route(&all[node]), "routes": routes });
        std::fs::create_dir(&own)?;
        self.serve(&own, all[node], &format!("server_name: n{node}\ncluster: {cluster}\n")).map(Some)
    }

    fn is_whole(&self, addresses: &[SocketAddr]) -> bool {
        let probe =
            json!({ "name": "probe", "subjects": ["probe"], "num_replicas": addresses.len() }).to_string();
        let can_create = |&address: &SocketAddr| {
            Api::connect(address, READINESS_PATIENCE)
                .and_then(|mut api| api.call::<IgnoredAny>("STREAM.CREATE.probe", &probe))
                .is_ok()
        };
        addresses.iter().all(can_create)
    }

    /// Every stream and its consumer have a replica on each node.
    fn load_all(&self, addresses: &[SocketAddr], plan: &Plan) -> Result<Report> {
        let [workload] = plan.workloads[..] else { bail!("NATS runs one workload at a time") };
        let shape = match workload.scenario {
            Scenario::Pipelined | Scenario::Fleet => Shape::Queue,
            Scenario::Fanout => Shape::Topic,
            Scenario::Idle => Shape::Plain,
            scenario => bail!("NATS has nothing like {scenario}"),
        };
        let dialect = Dialect::new(
            Publisher { nodes: addresses.to_vec(), shape },
            Subscriber { nodes: addresses.to_vec(), shape },
        );
        let report = tillwire_loadgen::drive(plan, vec![dialect], &mut unobserved)?;
        if shape == Shape::Queue && report.faults.is_clean() {
            confirm_acks(addresses[0], workload.queues, plan.patience, report.checked)?;
        }
        Ok(report)
    }
}

/// Messages for queue N go to the subject `qN`, their receipts to `rN` and their deliveries to `dN`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    /// The stream `qN`, with the durable consumer `c`.
    Queue,
    /// The stream `qN`, which republishes.
    Topic,
    /// No stream: subscribers listen to `qN` itself.
    Plain,
}

struct Publisher {
    nodes: Vec<SocketAddr>,
    shape: Shape,
}

impl Side for Publisher {
    fn open(&mut self, QueueNumber(queue): QueueNumber, patience: Duration) -> Result<Connection> {
        let (name, inbox) = (format!("q{queue}"), format!("d{queue}"));
        let mut stream =
            json!({ "name": name, "subjects": [name], "storage": "file", "retention": "limits" });
        if self.shape == Shape::Topic {
            stream["republish"] = json!({ "src": name, "dest": inbox });
        }
        stream["num_replicas"] = self.nodes.len().into();
        let address = self.nodes[(queue + 1) % self.nodes.len()];
        let mut api = Api::connect(address, patience)?;
        api.call::<IgnoredAny>(&format!("STREAM.CREATE.{name}"), &stream.to_string())?;
        if self.shape == Shape::Queue {
            let config = json!({ "durable_name": "c", "deliver_subject": inbox, "ack_policy": "explicit" });
            let consumer = json!({ "stream_name": name, "config": config });
            api.call::<IgnoredAny>(&format!("CONSUMER.CREATE.{name}.c"), &consumer.to_string())?;
        }
        nats::connect(address, &format!("r{queue}"), patience)
    }

    fn decode<'a>(&self, input: &'a [u8]) -> Decoded<'a> {
        decode(input, |_, payload| receipted(payload).map(Event::Receipt))
    }

    fn finish(&self, outgoing: &mut Outgoing) {
        outgoing.message(&[b"PING\r\n"]);
    }
}

impl Sender for Publisher {
    /// A producer's receipts share one reply subject, which spares NATS a new route for each message.
    fn send(&mut self, queue: QueueNumber, _: Stamp, body: &[u8], outgoing: &mut Outgoing) {
        let (mut queue_digits, mut length_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (queue, length) =
            (queue_digits.format(queue.0).as_bytes(), length_digits.format(body.len()).as_bytes());
        outgoing.message(&[b"PUB q", queue, b" r", queue, b" ", length, b"\r\n", body, b"\r\n"]);
    }
}

struct Subscriber {
    nodes: Vec<SocketAddr>,
    shape: Shape,
}

impl Side for Subscriber {
    fn open(&mut self, QueueNumber(queue): QueueNumber, patience: Duration) -> Result<Connection> {
        let letter = if self.shape == Shape::Plain { 'q' } else { 'd' };
        nats::connect(self.nodes[queue % self.nodes.len()], &format!("{letter}{queue}"), patience)
    }

    fn decode<'a>(&self, input: &'a [u8]) -> Decoded<'a> {
        decode(input, |reply, body| Ok(Event::Delivery { body, ack: reply.unwrap_or_default() }))
    }

    fn finish(&self, outgoing: &mut Outgoing) {
        outgoing.message(&[b"PING\r\n"]);
    }
}

impl Receiver for Subscriber {
    fn ack(&self, token: &[u8], _: Option<Sequence>, outgoing: &mut Outgoing) {
        if self.shape == Shape::Queue {
            outgoing.message(&[b"PUB ", token, b" 0\r\n\r\n"]);
        }
    }
}

/// `read` says what a message means, from its reply subject and its payload.
fn decode<'a>(
    input: &'a [u8],
    read: impl Fn(Option<&'a [u8]>, &'a [u8]) -> Result<Event<'a>>,
) -> Decoded<'a> {
    let Some((operation, length)) = Operation::parse(input)? else { return Ok(None) };
    let event = match operation {
        Operation::Message { reply, payload } => read(reply, payload)?,
        Operation::Ping => Event::Ping(b"PONG\r\n".into()),
        Operation::Pong => Event::Finished,
        Operation::Info => Event::Other,
    };
    Ok(Some((event, length)))
}

/// A stream has one producer and numbers its messages from 1. A refusal has the number 0, or none.
fn receipted(answer: &[u8]) -> Result<Sequence> {
    #[derive(Deserialize)]
    struct Stored {
        seq: u64,
    }
    let sequence = serde_json::from_slice::<Stored>(answer).ok().and_then(|stored| stored.seq.checked_sub(1));
    sequence
        .map(Sequence)
        .ok_or_else(|| anyhow!("JetStream refused a message: {}", String::from_utf8_lossy(answer)))
}

/// A PONG shows only that the acks were read, so this waits until the consumers have applied them all.
fn confirm_acks(address: SocketAddr, queues: usize, patience: Duration, sent: u64) -> Result<()> {
    #[derive(Deserialize)]
    struct Consumer {
        ack_floor: Floor,
    }
    #[derive(Deserialize)]
    struct Floor {
        stream_seq: u64,
    }
    let mut api = Api::connect(address, patience)?;
    let started = Instant::now();
    loop {
        let mut acked = 0;
        for queue in 0..queues {
            acked += api.call::<Consumer>(&format!("CONSUMER.INFO.q{queue}.c"), "")?.ack_floor.stream_seq;
        }
        if acked == sent {
            return Ok(());
        }
        ensure!(started.elapsed() < patience, "JetStream has applied {acked} of {sent} acks");
        sleep(POLL_INTERVAL);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_streams_first_message_is_the_producers_first() {
        assert_eq!(receipted(br#"{"stream":"q0","seq":1}"#).unwrap(), Sequence(0));
    }

    #[test]
    fn a_refusal_is_not_a_receipt() {
        let error = receipted(br#"{"error":{"description":"no space"},"stream":"q0","seq":0}"#).unwrap_err();
        assert!(error.to_string().contains("no space"));
    }
}
