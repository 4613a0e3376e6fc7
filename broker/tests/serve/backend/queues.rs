//! Leases, redelivery, expiry, dead letters, idempotency and limits, over REST.

use serde_json::json;

use crate::harness::{Broker, eventually, pluck};

#[test]
fn a_lease_hides_a_message_until_it_lapses() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let ids = [1, 2, 3].map(|n| broker.publish(&tenant, "/queue/q", n));
    let take = |lease: f64| {
        broker.post(
            &tenant.service,
            "/receive",
            json!({ "from": "/queue/q", "max": 1, "leaseSeconds": lease }),
        )
    };
    assert_eq!(pluck(&take(600.0).expect(200)["messages"], "body"), [1]);
    assert_eq!(pluck(&take(0.05).expect(200)["messages"], "body"), [2]);
    broker.await_state(&tenant, &ids[1], "queued");
    let again = broker.receive(&tenant, "/queue/q");
    assert_eq!(
        (pluck(&again, "body"), pluck(&again, "attempts")),
        (vec![json!(2), json!(3)], vec![json!(2), json!(1)])
    );
    assert_eq!(broker.judge(&tenant, "ack", &[&ids[0], &ids[1], &ids[1]]), 2);

    let story = broker.story(&tenant, &ids[1]);
    assert_eq!(pluck(&story["history"], "event"), ["queued", "sent", "returned", "sent", "acked"]);
    assert_eq!(
        (&story["state"], &story["attempts"], &story["history"][2]["reason"]),
        (&json!("acked"), &json!(2), &json!("lease_lapsed"))
    );
    assert_eq!(broker.story(&tenant, &ids[2])["state"], "sent");
}

#[test]
fn an_ack_after_the_lease_still_counts() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let id = broker.publish(&tenant, "/queue/q", 1);
    broker.post(&tenant.service, "/receive", json!({ "from": "/queue/q", "leaseSeconds": 0.01 })).expect(200);
    broker.await_state(&tenant, &id, "queued");
    assert_eq!(broker.judge(&tenant, "ack", &[&id]), 1);
    assert_eq!(broker.peek(&tenant, "/queue/q"), json!([]));
}

#[test]
fn a_long_poll_wakes_for_a_message_and_ends_empty_without_one() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    std::thread::scope(|scope| {
        let poll = scope.spawn(|| broker.receive(&tenant, "/queue/q"));
        eventually("the poll waited", || !broker.replay(&["--address", "/queue/q"]).is_empty());
        broker.publish(&tenant, "/queue/q", "woken");
        assert_eq!(pluck(&poll.join().unwrap(), "body"), ["woken"]);
    });
    let empty =
        broker.post(&tenant.service, "/receive", json!({ "from": "/queue/dead", "waitSeconds": 0.05 }));
    assert_eq!(empty.expect(200), json!({ "messages": [] }));
}

#[test]
fn a_message_refused_too_often_is_dead_until_it_is_requeued() {
    let mut broker = Broker::start(&["queue.redelivery_limit=3"]);
    let tenant = broker.tenant("shop");
    let id = broker.publish(&tenant, "/queue/q", "poison");
    for verdict in ["nack", "requeue", "nack", "nack"] {
        assert_eq!(pluck(&broker.receive(&tenant, "/queue/q"), "id"), [id.as_str()]);
        assert_eq!(broker.judge(&tenant, verdict, &[&id]), 1);
    }
    broker.crash_and_restart();
    assert_eq!(
        (broker.peek(&tenant, "/queue/q"), &broker.story(&tenant, &id)["state"]),
        (json!([]), &json!("dead"))
    );
    let letter = &broker.receive(&tenant, "/queue/dead")[0];
    assert_eq!(
        [&letter["id"], &letter["to"], &letter["reason"], &letter["body"]],
        [&id, "/queue/q", "redelivery_limit", "poison"]
    );

    assert_eq!(broker.judge(&tenant, "requeue", &[&id]), 1);
    assert_eq!(
        (broker.peek(&tenant, "/queue/dead"), &broker.story(&tenant, &id)["state"]),
        (json!([]), &json!("queued"))
    );
    assert!(broker.receive(&tenant, "/queue/q")[0]["reason"].is_null());
}

#[test]
fn a_message_expires_wherever_it_waits_and_across_a_restart() {
    let mut broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let send = |broker: &Broker, ttl: f64| {
        let sent = broker.post(
            &tenant.service,
            "/messages",
            json!({ "to": "/queue/q", "body": ttl, "ttlSeconds": ttl }),
        );
        sent.expect(202)["id"].as_str().unwrap().to_owned()
    };
    let (_, soon) = (send(&broker, 600.0), send(&broker, 0.02));
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/dead"), "reason"), ["expired"]);
    assert_eq!(broker.judge(&tenant, "ack", &[&soon]), 1);
    assert_eq!(broker.story(&tenant, &soon)["state"], "expired");
    let later = send(&broker, 0.5);
    broker.crash_and_restart();
    broker.await_state(&tenant, &later, "expired");
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/q"), "body"), [600.0]);
}

#[test]
fn an_idempotency_key_holds_per_address_after_the_ack_and_across_a_crash() {
    let mut broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let message = |to: &str| json!({ "to": to, "body": 1, "idempotencyKey": "k" });
    let both = broker
        .post(
            &tenant.service,
            "/messages",
            json!([message("/queue/q"), message("/queue/q"), message("/queue/r")]),
        )
        .expect(202);
    assert_eq!(
        (pluck(&both, "duplicate"), &both[0]["id"]),
        (vec![json!(false), json!(true), json!(false)], &both[1]["id"])
    );
    assert_eq!(
        broker.judge(&tenant, "ack", &[broker.receive(&tenant, "/queue/q")[0]["id"].as_str().unwrap()]),
        1
    );
    broker.crash_and_restart();
    assert_eq!(broker.post(&tenant.service, "/messages", message("/queue/q")).expect(202), both[1]);
    let receipt = broker.stomp(&tenant).confirm("SEND\ndestination:/queue/q\nidempotency-key:k", "1");
    assert_eq!((receipt.header("duplicate"), json!(receipt.id())), (Some("true"), both[0]["id"].clone()));
    assert_eq!(broker.peek(&tenant, "/queue/q"), json!([]));
}

#[test]
fn an_idempotency_key_is_forgotten_after_its_window() {
    let broker = Broker::start(&["idempotency.window_seconds=0.05"]);
    let tenant = broker.tenant("shop");
    let send = || {
        broker
            .post(&tenant.service, "/messages", json!({ "to": "/queue/q", "body": 1, "idempotencyKey": "k" }))
            .expect(202)
    };
    let first = send();
    eventually("the key was free again", || send()["id"] != first["id"]);
}

#[test]
fn a_purge_spares_what_is_out_and_what_comes_later() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let out = broker.publish(&tenant, "/queue/q", 0);
    broker.receive(&tenant, "/queue/q");
    let waiting = broker.publish(&tenant, "/queue/q", 1);
    assert_eq!(broker.post(&tenant.service, "/purge", json!({ "from": "/queue/q" })).expect(200)["count"], 1);
    let later = broker.publish(&tenant, "/queue/q", 2);
    assert_eq!(
        [&out, &waiting, &later].map(|id| broker.story(&tenant, id)["state"].take()),
        ["sent", "purged", "queued"]
    );
}

#[test]
fn limits_refuse_and_lose_nothing() {
    let broker = Broker::start(&["queue.max_messages=2", "tenant.max_queues=2", "shards=1"]);
    let tenant = broker.tenant("shop");
    let send = |to: &[&str]| {
        broker.post(
            &tenant.service,
            "/messages",
            to.iter().map(|to| json!({ "to": to, "body": 0 })).collect::<serde_json::Value>(),
        )
    };
    send(&["/queue/a"; 3]).expect(429);
    let mixed = send(&["/queue/c", "/queue/a", "/queue/b", "/queue/a"]).expect(207);
    assert_eq!(pluck(&mixed, "status"), [json!(429), json!(null), json!(null), json!(null)]);
    assert_eq!(send(&["/queue/a"]).expect(429)["detail"], "the queue is full (queue.max_messages)");
    broker.post(&tenant.service, "/receive", json!({ "from": "/queue/c" })).expect(429);
    let taken = broker.receive(&tenant, "/queue/a");
    assert_eq!(broker.judge(&tenant, "ack", &[taken[0]["id"].as_str().unwrap()]), 1);
    send(&["/queue/a"]).expect(202);
}

#[test]
fn an_idle_empty_queue_stops_counting_towards_the_quota() {
    let broker = Broker::start(&["tenant.max_queues=2", "shards=1", "queue.idle_seconds=0.05"]);
    let tenant = broker.tenant("shop");
    broker.publish(&tenant, "/queue/kept", 1);
    broker.post(&tenant.service, "/receive", json!({ "from": "/queue/idle" })).expect(200);
    let send = || broker.post(&tenant.service, "/messages", json!({ "to": "/queue/new", "body": 2 }));
    eventually("there was room", || send().status == 202);
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/kept"), "body"), [1]);
}

#[test]
fn a_nearly_full_disk_refuses_messages_and_lets_consumers_drain() {
    let mut broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let keyed = |body: &str| json!({ "to": "/topic/t", "body": body, "idempotencyKey": "k" });
    broker.post(&tenant.service, "/messages", keyed("first")).expect(202);
    let id = broker.publish(&tenant, "/queue/q", 1);
    broker.settings.push(format!("log.reserve_bytes={}", i64::MAX));
    broker.crash_and_restart();
    broker.post(&tenant.service, "/messages", json!({ "to": "/queue/q", "body": 2 })).expect(507);
    broker.post(&tenant.service, "/messages", keyed("repeated")).expect(202);
    assert!(!broker.log_contains("repeated"));
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/q"), "body"), [1]);
    assert_eq!(broker.judge(&tenant, "ack", &[&id]), 1);
}
