//! Queues over STOMP: ack modes, prefetch, competing consumers and transactions.

use serde_json::json;

use crate::harness::{Broker, pluck};

#[test]
fn an_auto_subscription_settles_what_was_written() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    let id = stomp.publish("/queue/q", "one");
    stomp.subscribe("/queue/q", "");
    assert_eq!(stomp.expect("MESSAGE").header("ack"), None);
    stomp.confirm("DISCONNECT", "");
    assert_eq!(stomp.socket.close_code(), 1000);
    assert_eq!(pluck(&broker.story(&tenant, &id)["history"], "event"), ["queued", "sent", "written"]);
}

#[test]
fn a_client_ack_covers_earlier_messages_and_an_individual_one_does_not() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    for (mode, left) in [("client", &["c"][..]), ("client-individual", &["a", "c"])] {
        let (mut stomp, queue) = (broker.stomp(&tenant), format!("/queue/{mode}"));
        let ids = ["a", "b", "c"].map(|body| stomp.publish(&queue, body));
        stomp.subscribe(&queue, &format!("\nack:{mode}"));
        assert_eq!(stomp.bodies(3), ["a", "b", "c"]);
        stomp.send(&format!("ACK\nid:{}", ids[1]), "");
        stomp.confirm("DISCONNECT", "");
        assert_eq!(pluck(&broker.peek(&tenant, &queue), "body"), left);
    }
}

#[test]
fn verdicts_in_one_packet_each_count_as_they_were_given_and_before_the_close_that_follows_them() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let (mut stomp, queues) = (broker.stomp(&tenant), (0..6).map(|number| format!("/queue/q{number}")));
    let mut ids = Vec::new();
    for queue in queues {
        ids.extend(["a", "b", "c", "d"].map(|body| stomp.publish(&queue, body)));
        stomp.subscribe(&queue, "\nack:client-individual");
        assert_eq!(stomp.bodies(4), ["a", "b", "c", "d"]);
    }
    assert!(ids.iter().any(|id| id[..3] != ids[0][..3]), "all are on one shard");
    let is_nacked = |index: usize| index % 7 == 3;
    for (index, id) in ids.iter().enumerate() {
        let verdict = if is_nacked(index) { "NACK\nrequeue:false" } else { "ACK" };
        stomp.socket.inner.write(format!("{verdict}\nid:{id}\n\n\0").into()).unwrap();
    }
    stomp.socket.inner.close(None).unwrap();
    stomp.socket.close_code();
    for (index, id) in ids.iter().enumerate() {
        let last = if is_nacked(index) { "dead" } else { "acked" };
        assert_eq!(pluck(&broker.story(&tenant, id)["history"], "event"), ["queued", "sent", last]);
    }
}

#[test]
fn a_nack_brings_a_message_back_first_or_sends_it_to_the_dead_letters() {
    let broker = Broker::start(&[]);
    let mut stomp = broker.stomp(&broker.tenant("shop"));
    let [id, _] = ["a", "b"].map(|body| stomp.publish("/queue/q", body));
    stomp.subscribe("/queue/q", "\nack:client-individual\nprefetch-count:1");
    assert_eq!(stomp.expect("MESSAGE").header("redelivered"), None);
    stomp.send(&format!("NACK\nid:{id}"), "");
    let again = stomp.expect("MESSAGE");
    assert_eq!((again.text(), again.header("redelivered")), ("a", Some("true")));
    stomp.send(&format!("NACK\nid:{id}\nrequeue:false"), "");
    assert_eq!(stomp.bodies(1), ["b"]);
    stomp.send("SUBSCRIBE\nid:dead\ndestination:/queue/dead", "");
    let letter = stomp.expect("MESSAGE");
    let seen = ["destination", "original-destination", "reason"].map(|name| letter.header(name).unwrap());
    assert_eq!(seen, ["/queue/dead", "/queue/q", "rejected"]);
}

#[test]
fn competing_consumers_take_turns_and_inherit_from_one_that_dies() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let [mut first, mut second] = [(); 2].map(|()| broker.stomp(&tenant));
    first.subscribe("/queue/q", "\nack:client");
    second.subscribe("/queue/q", "\nack:client");
    (0..6).for_each(|n| drop(broker.publish(&tenant, "/queue/q", n)));
    assert_eq!(
        (first.bodies(3), second.bodies(3)),
        (vec!["0".into(), "2".into(), "4".into()], vec!["1".into(), "3".into(), "5".into()])
    );
    drop(first);
    assert_eq!(second.bodies(3), ["0", "2", "4"]);
}

#[test]
fn the_prefetch_is_exact_across_the_parts_of_an_inbox() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    stomp.subscribe("/queue/inbox/device", "\nack:client-individual\nprefetch-count:2");
    for uuid in (0..8).map(|n| format!("d{n}")) {
        broker.set_device(&tenant, &uuid, "approved");
        let mut device = broker.device(&tenant, &uuid);
        (0..3)
            .for_each(|n| device.upload("data", &n.to_string(), json!({ "data_type": "cash", "data": [n] })));
    }
    let mut seen = vec![stomp.expect("MESSAGE")];
    for index in 0..23 {
        seen.push(stomp.expect("MESSAGE"));
        assert_eq!(broker.peek(&tenant, "/queue/inbox/device").as_array().unwrap().len(), 22 - index);
        stomp.send(&format!("ACK\nid:{}", seen[index].id()), "");
    }
    assert!(seen.iter().any(|message| message.id()[..3] != seen[0].id()[..3]), "the devices share one shard");
    for uuid in (0..8).map(|n| format!("d{n}")) {
        let of_device = seen.iter().filter(|message| {
            message.header("source") == Some(&uuid) && message.header("kind") == Some("cash")
        });
        assert_eq!(of_device.map(|message| message.text()).collect::<Vec<_>>(), ["[0]", "[1]", "[2]"]);
    }
}

#[test]
fn unsubscribe_and_subscribe_in_one_packet_give_one_copy_of_each_later_message() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    for address in ["/queue/q", "/topic/t"] {
        let mut stomp = broker.stomp(&tenant);
        stomp.subscribe(address, "");
        stomp.confirm(
            &format!("UNSUBSCRIBE\nid:{address}\n\n\0SUBSCRIBE\nid:{address}\ndestination:{address}"),
            "",
        );
        (0..3).for_each(|n| drop(broker.publish(&tenant, address, n)));
        assert_eq!(stomp.bodies(3), ["0", "1", "2"]);
        stomp.confirm("DISCONNECT", "");
    }
}

#[test]
fn resubscribing_in_the_middle_of_a_backlog_loses_and_repeats_nothing() {
    let broker = Broker::start(&["log.cache_bytes=0"]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    (0..3000).for_each(|n| stomp.send("SEND\ndestination:/queue/q", &format!("{n:01000}")));
    stomp.subscribe("/queue/q", "");
    for n in 0..3000 {
        assert_eq!(stomp.expect("MESSAGE").text().parse(), Ok(n));
        if n % 400 == 0 {
            stomp.send("UNSUBSCRIBE\nid:/queue/q\n\n\0SUBSCRIBE\nid:/queue/q\ndestination:/queue/q", "");
        }
    }
    stomp.confirm("DISCONNECT", "");
    assert_eq!(broker.peek(&tenant, "/queue/q"), json!([]));
}

#[test]
fn a_transaction_takes_effect_at_its_commit_and_not_otherwise() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    let input = stomp.publish("/queue/in", "work");
    stomp.subscribe("/queue/in", "\nack:client");
    stomp.expect("MESSAGE");
    for name in ["aborted", "committed", "forgotten"] {
        stomp.send(&format!("BEGIN\ntransaction:{name}"), "");
        (0..8).for_each(|n| {
            stomp.send(
                &format!("SEND\ndestination:/queue/out{}\ntransaction:{name}", n % 4),
                &format!("{name}{n}"),
            )
        });
        stomp.confirm(&format!("ACK\nid:{input}\ntransaction:{name}"), "");
    }
    stomp.confirm("ABORT\ntransaction:aborted", "");
    assert_eq!(
        (broker.peek(&tenant, "/queue/out0"), &broker.story(&tenant, &input)["state"]),
        (json!([]), &json!("sent"))
    );
    stomp.confirm("COMMIT\ntransaction:committed", "");
    assert_eq!(broker.story(&tenant, &input)["state"], "acked");
    stomp.confirm("DISCONNECT", "");
    for n in 0..4 {
        let expected = [n, n + 4].map(|n| json!(format!("committed{n}")));
        assert_eq!(pluck(&broker.peek(&tenant, &format!("/queue/out{n}")), "body"), expected);
    }
}

#[test]
fn a_transaction_that_does_not_fit_stores_nothing_and_acks_nothing() {
    let broker = Broker::start(&["queue.max_messages=2"]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    let input = stomp.publish("/queue/in", "work");
    stomp.subscribe("/queue/in", "\nack:client");
    stomp.expect("MESSAGE");
    stomp.send(&format!("BEGIN\ntransaction:t\n\n\0ACK\ntransaction:t\nid:{input}"), "");
    (0..3).for_each(|_| stomp.send("SEND\ndestination:/queue/out\ntransaction:t", "x"));
    stomp.send("COMMIT\ntransaction:t\nreceipt:c", "");
    assert_eq!(stomp.expect("ERROR").header("receipt-id"), Some("c"));
    assert_eq!(
        (broker.peek(&tenant, "/queue/out"), &broker.story(&tenant, &input)["state"]),
        (json!([]), &json!("queued"))
    );
}

#[test]
fn no_receipt_follows_a_refused_send() {
    let broker = Broker::start(&["queue.max_messages=1"]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    let later: String = (0..6).map(|n| format!("SEND\ndestination:/queue/r{n}\nreceipt:{n}\n\n\0")).collect();
    stomp.send(&("SEND\ndestination:/queue/q\n\n\0".repeat(2) + &later + "DISCONNECT\nreceipt:bye"), "");
    assert_eq!(stomp.error(), "the queue is full (queue.max_messages)");
}

#[test]
fn a_consumer_that_never_acks_is_disconnected_and_the_message_goes_on() {
    let broker = Broker::start(&["stomp.ack_timeout_seconds=0.1"]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    stomp.publish("/queue/q", "stuck");
    stomp.subscribe("/queue/q", "\nack:client");
    stomp.expect("MESSAGE");
    assert_eq!(stomp.error(), "a message was not acknowledged in time (stomp.ack_timeout_seconds)");
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/q"), "attempts"), [2]);
}

#[test]
fn an_expired_message_is_never_delivered() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    stomp.confirm("SEND\ndestination:/queue/q\nexpiration:0", "stale");
    stomp.confirm("SEND\ndestination:/queue/q\nexpiration:600000\npersistent:true", "fresh");
    stomp.subscribe("/queue/q", "\ndurable:true\nx-queue-type:quorum");
    assert_eq!(stomp.bodies(1), ["fresh"]);
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/dead"), "body"), ["stale"]);
}

#[test]
fn an_ack_meant_for_a_dead_letter_does_not_end_it_after_a_requeue() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    let id = stomp.confirm("SEND\ndestination:/queue/pay\nexpiration:0", "money").id();
    stomp.subscribe("/queue/dead", "\nack:client");
    stomp.expect("MESSAGE");
    assert_eq!(broker.judge(&tenant, "requeue", &[&id]), 1);
    stomp.confirm(&format!("ACK\nid:{id}"), "");
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/pay"), "body"), ["money"]);
    stomp.confirm(&format!("ACK\nid:{id}"), "");
    assert_eq!(broker.judge(&tenant, "ack", &[&id]), 1);
}

#[test]
fn an_ack_over_rest_makes_room_in_the_holders_prefetch() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    (0..3).for_each(|_| drop(stomp.confirm("SEND\ndestination:/queue/q\nexpiration:0", "")));
    stomp.subscribe("/queue/dead", "\nack:client-individual\nprefetch-count:1");
    (0..3).for_each(|_| assert_eq!(broker.judge(&tenant, "ack", &[&stomp.expect("MESSAGE").id()]), 1));
}
