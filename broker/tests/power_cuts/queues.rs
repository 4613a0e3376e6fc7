//! A producer and a consumer work on queues while power fails.

use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tillwire_broker::engine::Transport;
use tillwire_storage::MemoryDisk;

use crate::world::World;

const QUEUES: u32 = 4;

/// What the clients have seen, over all of the broker's lives. A message is its number.
#[derive(Default)]
struct Ledger {
    sent: u32,
    /// Receipted or delivered: either promises that it is on disk.
    promised: BTreeSet<u32>,
    ack_sent: BTreeSet<u32>,
    ack_confirmed: BTreeSet<u32>,
}

/// Runs clients until the power fails or, in the last life, until all is delivered. Returns what was.
fn live(
    world: &mut World,
    key: &str,
    ledger: &mut Ledger,
    random: &mut StdRng,
    is_last: bool,
) -> BTreeSet<u32> {
    let [producer, consumer] = [(); 2].map(|()| world.connect(random, Transport::PlainStomp));
    for socket in [producer, consumer] {
        world.send(socket, &format!("CONNECT\naccept-version:1.2\nlogin:default\npasscode:{key}\n\n\0"));
    }
    for queue in 0..QUEUES {
        world.send(
            consumer,
            &format!("SUBSCRIBE\nid:{queue}\ndestination:/queue/{queue}\nack:client-individual\n\n\0"),
        );
    }
    let (mut delivered, mut latest) = (BTreeSet::new(), BTreeMap::new());
    for _ in 0..if is_last { u32::MAX } else { random.random_range(0..1500) } {
        if is_last && world.is_quiet() {
            break;
        }
        if !is_last && random.random_bool(0.04) {
            let (number, padding) = (ledger.sent, " ".repeat(random.random_range(0..900)));
            world.send(
                producer,
                &format!(
                    "SEND\ndestination:/queue/{}\nreceipt:{number}\n\n{number}{padding}\0",
                    number % QUEUES
                ),
            );
            ledger.sent += 1;
        }
        world.step(random);
        let number = |frame: &str| header(frame, "receipt-id").and_then(|id| id.parse::<u32>().ok());
        ledger.promised.extend(world.receive(producer).split_terminator('\0').filter_map(number));
        for frame in world.receive(consumer).split_terminator('\0') {
            ledger.ack_confirmed.extend(number(frame));
            let Some(id) = header(frame, "ack") else { continue };
            let message: u32 = frame.split_once("\n\n").unwrap().1.trim().parse().unwrap();
            assert!(!ledger.ack_confirmed.contains(&message), "{message} came after its ack was confirmed");
            assert!(latest.insert(message % QUEUES, message) < Some(message), "{message} is out of order");
            ledger.promised.insert(message);
            delivered.insert(message);
            if !is_last && random.random_bool(0.6) {
                world.send(consumer, &format!("ACK\nid:{id}\nreceipt:{message}\n\n\0"));
                ledger.ack_sent.insert(message);
            }
        }
    }
    delivered
}

fn header<'a>(frame: &'a str, name: &str) -> Option<&'a str> {
    frame.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

#[test]
fn nothing_promised_is_lost_and_nothing_acked_comes_back() {
    let (mut kept, mut unconfirmed, mut retired) = (0, 0, 0);
    for seed in 0..60 {
        println!("seed {seed}");
        let (mut random, disk, mut ledger) =
            (StdRng::seed_from_u64(seed), MemoryDisk::default(), Ledger::default());
        let mut world = World::boot(&disk, &mut random);
        let key = world.service_key.take().unwrap();
        for _ in 0..5 {
            live(&mut world, &key, &mut ledger, &mut random, false);
            world.cut_power(&mut random);
            world = World::boot(&disk, &mut random);
        }
        let owed = &ledger.promised - &ledger.ack_sent;
        let delivered = live(&mut world, &key, &mut ledger, &mut random, true);
        assert_eq!(&owed - &delivered, BTreeSet::new(), "these were lost");
        retired += usize::from(world.verify());
        kept += owed.len();
        unconfirmed += ledger.sent as usize - ledger.promised.len();
    }
    assert!(retired > 30, "retention must have had work: {retired}");
    assert!(kept > 500 && unconfirmed > 100, "the cuts must meet work in flight: {kept}, {unconfirmed}");
}
