//! Clients that read slowly, or not at all.

use std::io::Read;
use std::time::Duration;

use tungstenite::Message;

use crate::harness::{Broker, eventually, pluck};

pub const STOPPED_READING: &str = "the client stopped reading (write_timeout_seconds)";

#[test]
fn a_pong_overtakes_a_long_backlog() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let (mut producer, body) = (broker.stomp(&tenant), format!("[\"{}\"]", "x".repeat(50_000)));
    (0..800).for_each(|_| producer.send("SEND\ndestination:/queue/device/d", &body));
    producer.confirm("DISCONNECT", "");
    let mut device = broker.device(&tenant, "d");
    device.expect("data");
    device.socket.inner.send(Message::Ping("now".into())).unwrap();
    device.send("ping", "now", "{}");
    let is_pong = |message: Message| message.is_pong() || message.len() < 1000;
    let pongs: Vec<usize> = (0..801).filter(|_| is_pong(device.socket.inner.read().unwrap())).collect();
    assert!(pongs.len() == 2 && pongs[1] < 400, "{pongs:?}");
}

#[test]
fn a_consumer_that_stops_reading_costs_little_memory_and_is_closed_with_a_reason() {
    let broker = Broker::start(&["write_timeout_seconds=2", "log.cache_bytes=0"]);
    let tenant = broker.tenant("shop");
    let (mut stuck, mut producer, body) = (broker.stomp(&tenant), broker.stomp(&tenant), "x".repeat(200_000));
    stuck.subscribe("/queue/q", "\nack:client");
    let before = broker.resident_bytes();
    let first = producer.publish("/queue/q", "first");
    (0..500).for_each(|_| drop(producer.publish("/queue/q", &body)));
    assert!(broker.resident_bytes() < before + 30_000_000);
    broker.await_state(&tenant, &first, "queued");
    assert!(broker.replay(&["--address", ""]).iter().any(|line| line["reason"] == STOPPED_READING));
    assert_eq!(
        pluck(&broker.admin("GET", "/state", "").expect(200)["shards"], "queued")
            .iter()
            .flat_map(|n| n.as_u64())
            .sum::<u64>(),
        501
    );
}

#[test]
fn a_topic_subscriber_that_stops_reading_is_dropped_and_the_others_are_not() {
    let broker = Broker::start(&["stomp.max_unread_bytes=1000000"]);
    let tenant = broker.tenant("shop");
    let [mut stuck, mut healthy, mut producer] = [(); 3].map(|()| broker.stomp(&tenant));
    stuck.subscribe("/topic/t", "");
    healthy.subscribe("/topic/t", "");
    for n in 0..150 {
        producer.publish("/topic/t", &format!("{n}{}", " ".repeat(100_000)));
        assert_eq!(healthy.expect("MESSAGE").text().trim().parse(), Ok(n));
    }
    let error = std::iter::repeat_with(|| stuck.next()).find(|frame| frame.command != "MESSAGE").unwrap();
    assert_eq!(error.text(), "the client reads too slowly for its topics (stomp.max_unread_bytes)");
    eventually("one connection had ended", || {
        broker.admin("GET", "/connections", "").expect(200)["items"].as_array().unwrap().len() == 2
    });
}

/// The whole message takes longer than every timeout.
#[test]
fn a_slow_but_healthy_device_gets_ten_megabytes() {
    let timeouts = [
        "relay.write_timeout_seconds=1.5",
        "relay.ack_timeout_seconds=1.5",
        "relay.pong_timeout_seconds=1.5",
        "relay.read_timeout_seconds=1.5",
    ];
    let broker = Broker::start(&[&timeouts[..], &["ws_ping_interval_seconds=0.5"]].concat());
    let tenant = broker.fleet();
    let body = format!("[\"{}\"]", "x".repeat(10 * 1024 * 1024 - 4));
    let mut device = broker.device(&tenant, "d");
    rustix::net::sockopt::set_socket_recv_buffer_size(device.socket.inner.get_ref(), 128 * 1024).unwrap();
    device.sync();
    let id = broker.push(&tenant, "d", &body);
    let (mut left, mut chunk) = (body.len(), vec![0; 100_000]);
    while left > 0 {
        let wanted = left.min(chunk.len());
        device.socket.inner.get_mut().read_exact(&mut chunk[..wanted]).unwrap();
        left -= wanted;
        std::thread::sleep(Duration::from_millis(30));
    }
    device.ack(&id);
    broker.await_state(&tenant, &id, "acked");
    assert_eq!(pluck(&broker.story(&tenant, &id)["history"], "event"), ["queued", "sent", "acked"]);
}

#[test]
fn many_subscriptions_share_their_connections_window() {
    let broker = Broker::start(&["shards=1"]);
    let tenant = broker.tenant("shop");
    let (mut consumer, body) = (broker.stomp(&tenant), "x".repeat(1_000_000));
    (0..40).for_each(|n| drop(consumer.publish(&format!("/queue/q{n}"), &body)));
    (0..40)
        .for_each(|n| consumer.send(&format!("SUBSCRIBE\nid:{n}\ndestination:/queue/q{n}\nack:client"), ""));
    eventually("all had subscribed", || {
        broker.replay_text(&["--address", "/queue/q39"]).contains("subscribed")
    });
    assert!(broker.admin("GET", "/state", "").expect(200)["shards"][0]["inFlight"].as_u64() < Some(20));
    assert_eq!(consumer.bodies(40).len(), 40);
}

#[test]
fn a_connection_that_dies_in_the_middle_of_an_unsubscribe_ends() {
    let broker = Broker::start(&["linger_seconds=0.1"]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    let id = stomp.publish("/queue/q", &"x".repeat(10_000_000));
    stomp.subscribe("/queue/q", "");
    broker.await_state(&tenant, &id, "sent");
    stomp.send("UNSUBSCRIBE\nid:/queue/q", "");
    stomp.send("SEND\ndestination:/topic/t", &"x".repeat(100_000));
    broker.call("", "GET", "/healthz", "").expect(200);
    drop(stomp);
    broker.await_state(&tenant, &id, "queued");
}
