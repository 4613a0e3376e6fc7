//! What passes between nodes goes by position, so a change that fails here needs a new `PROTOCOL`.

use std::collections::BTreeSet;
use std::time::Duration;

use raft::eraftpb::{Entry, Message as RaftMessage, MessageType};
use serde::{Deserialize, Serialize};
use tillwire_protocols::cashless::ledger::Action;
use tillwire_protocols::model::*;
use tillwire_storage::Position;

use super::relay::Relayed;
use super::wire::{Lead, Note, RaftNote, ReignId, Status};
use crate::shard::{Delivery, Effect, RecordRef};

/// Serde lists the variants in their order when it meets one that it does not know.
fn variants<T: Deserialize<'static>>() -> String {
    let complaint = serde_json::from_str::<T>(r#""?""#).err().unwrap().to_string();
    assert!(complaint.starts_with("unknown variant"), "{complaint}");
    complaint.split('`').skip(3).step_by(2).collect::<Vec<_>>().join(" ")
}

fn bytes(item: &impl Serialize) -> String {
    hex::encode(postcard::to_stdvec(item).unwrap())
}

fn orders() -> Vec<String> {
    let key = Fingerprint([9; 32]);
    let message = Publication {
        address: "a",
        kind: "k",
        label: "l",
        head: b"h",
        body: b"b",
        ttl: Some(Duration::from_secs(1)),
        idempotency: Some(key),
        window: Some(Duration::from_secs(2)),
        is_sequel: true,
        replaces: None,
    };
    let terms = Terms { key, method: "m", timeout: Duration::from_secs(3), resends: true, reply_to: None };
    let (subscription, feed) = (SubscriptionNumber(4), Feed::Push { prefetch: 5 });
    let commands = [
        Command::Connect { seat: Some(Seat { mailbox: "s", announce: true }), quota: 6 },
        Command::Note(Some(Frame::new("n", "l"))),
        Command::Publish(message),
        Command::PublishAll(vec![message; 2]),
        Command::Subscribe { subscription, address: "a", label: "l", feed },
        Command::Take { subscription, max: 7, max_bytes: 8 },
        Command::Settle { ids: vec![MessageId(1); 2].into(), verdict: Verdict::Ack, scope: Scope::Only("a") },
        Command::Call { message, terms, watch: Some(subscription) },
        Command::Answer(Answer {
            key,
            address: "a",
            body: b"b",
            on_time: vec![message],
            late: vec![],
            unknown: vec![],
        }),
        Command::Amend(Box::new(Amendment::SetImage { id: "i".to_owned(), bytes: vec![1] })),
        Command::Amend(Box::new(Amendment::RemoveTenant)),
        Command::Leave { reason: "r", by_client: true },
    ];
    let caller = Actor::Caller(Caller { protocol: "p", remote: ([1, 2, 3, 4], 5).into(), call: "c" });
    let actors = [caller, Actor::Session(ActorId(3))].into_iter().cycle();
    let line = |(command, actor)| {
        let (ticket, tenant, reply) = (Some(Ticket(1)), TenantId(2), Some(Frame::new("R", "r")));
        let order = Order { ticket, tenant, tenant_name: "t", principal: "p", actor, command, reply };
        format!("{} weighs {}", bytes(&order), order.weight())
    };
    commands.into_iter().zip(actors).map(line).collect()
}

fn notes_and_effects() -> Vec<String> {
    let (wipe, live) = (Some((6, BTreeSet::from([Position(7)]))), BTreeSet::from([NodeId(9)]));
    let lead = Some(Lead { reign: ReignId(3, 4), amended: 5, wipe, lag: 8, live });
    let status = Status { knows: 1, wiped: 2, is_leaving: true, would_lead: false, lead };
    let append = RaftMessage {
        msg_type: MessageType::MsgAppend,
        term: 1,
        log_term: 2,
        index: 3,
        commit: 4,
        commit_term: 5,
        reject_hint: 6,
        entries: vec![Entry { term: 7, context: "batch".into(), ..Entry::default() }].into(),
        ..RaftMessage::default()
    };
    let (to, id) = (ConnectionId { core: CoreIndex(1), slot: 2, generation: 3 }, MessageId(4));
    let delivery =
        Delivery { id, attempts: 5, dead: None, is_pushed: true, record: RecordRef::InBatch(0..6) };
    let effects = [
        Effect::Done(to, Ticket(6), Outcome::Published(Receipt { id, duplicate: true })),
        Effect::Deliver(to, SubscriptionNumber(7), delivery.clone()),
        Effect::FanOut([(to, SubscriptionNumber(7))].into(), vec![delivery]),
    ];
    let notes = [Note::Status(status), Note::Raft(RaftNote::of(&append).unwrap())];
    let effects = effects.iter().map(|effect| bytes(&Relayed::of(effect, b"record").unwrap()));
    notes.iter().map(bytes).chain(effects).collect()
}

#[test]
fn protocol_1_has_the_variants_the_bytes_and_the_weights_that_it_had() {
    let enums = [
        variants::<Note<'_>>(),
        variants::<Relayed<'_>>(),
        variants::<Command<'_>>(),
        variants::<Feed>(),
        variants::<Verdict>(),
        variants::<Survey>(),
        variants::<Amendment>(),
        variants::<MemberChange>(),
        variants::<Role>(),
        variants::<DeviceStatus>(),
        variants::<Action>(),
        variants::<Outcome>(),
        variants::<Refusal>(),
        variants::<CallState>(),
        variants::<DeadReason>(),
    ];
    let text = [&enums[..], &orders(), &notes_and_effects()].concat().join("\n") + "\n";
    assert!(text == include_str!("../../tests/golden/protocol-1.txt"), "it is now:\n{text}");
}
