//! Topics and observers.

use crate::harness::{Broker, Stomp, pluck};

#[test]
fn a_topic_reaches_whoever_is_subscribed_and_the_log_names_them() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    broker.publish(&tenant, "/topic/t", "before");
    let mut subscribers: Vec<_> = (0..6).map(|_| broker.stomp(&tenant)).collect();
    subscribers.iter_mut().for_each(|stomp| stomp.subscribe("/topic/t", "\nack:client"));
    let id = broker.publish(&tenant, "/topic/t", 1);
    for stomp in &mut subscribers {
        assert_eq!(stomp.bodies(1), ["1"]);
        stomp.confirm(&format!("ACK\nid:{id}"), "");
    }
    let story = broker.story(&tenant, &id);
    assert_eq!(pluck(&story["history"], "event")[1..], ["written"; 6]);
    let fan_outs: Vec<_> =
        broker.replay(&[]).into_iter().filter(|line| line["kind"] == "fanned_out").collect();
    assert_eq!((fan_outs.len(), fan_outs[0]["recipients"].as_array().unwrap().len()), (1, 6));
}

#[test]
fn a_pattern_gathers_topics_from_every_shard() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    stomp.subscribe("/topic/orders.*", "");
    for topic in (0..8).map(|n| format!("/topic/orders.{n}")) {
        broker.publish(&tenant, &format!("{topic}.deeper"), 0);
        broker.publish(&tenant, &topic, 1);
        assert_eq!(stomp.expect("MESSAGE").header("destination"), Some(topic.as_str()));
    }
}

#[test]
fn an_observer_may_only_subscribe_to_the_admin_events() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let id = broker.publish(&tenant, "/queue/q", 1);
    broker.receive(&tenant, "/queue/q");
    for head in [
        "SUBSCRIBE\nid:1\ndestination:/queue/q",
        "SUBSCRIBE\nid:1\ndestination:/topic/#",
        "SEND\ndestination:/topic/t",
    ] {
        let mut observer = Stomp::open(&broker);
        observer.login("shop", &tenant.observer, "accept-version:1.2\n");
        observer.expect("CONNECTED");
        observer.subscribe("/topic/admin/events", "");
        observer.confirm(&format!("ACK\nid:{id}"), "");
        observer.send(head, "");
        assert!(observer.error().starts_with("an observer key"));
    }
    assert_eq!(broker.story(&tenant, &id)["state"], "sent");
}

#[test]
fn patterns_and_the_recipients_of_one_commit_are_bounded() {
    let broker = Broker::start(&["shards=1"]);
    let tenant = broker.tenant("shop");
    let mut greedy = broker.stomp(&tenant);
    (0..=100).for_each(|n| greedy.send(&format!("SUBSCRIBE\nid:{n}\ndestination:/topic/{n}.*"), ""));
    assert_eq!(greedy.error(), "the tenant has too many different topic patterns");

    let mut stomp = broker.stomp(&tenant);
    (0..1000).for_each(|n| stomp.send(&format!("SUBSCRIBE\nid:{n}\ndestination:/topic/t"), ""));
    stomp.send(
        &format!(
            "BEGIN\ntransaction:t\n\n\0{}COMMIT\ntransaction:t",
            "SEND\ndestination:/topic/t\ntransaction:t\n\n\0".repeat(1001)
        ),
        "",
    );
    assert!(stomp.error().contains("too many recipients"));
}
