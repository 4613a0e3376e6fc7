//! Replay from `lastMessageId`, and the history.

use serde_json::{Value, json};

use super::{Page, history, notify, site, token};
use crate::harness::{Broker, eventually, pluck};

#[test]
fn each_subscribe_replays_its_channel_since_the_last_id_after_a_crash() {
    let mut broker = Broker::start(&[]);
    let tenant = site(&broker, "site");
    let ids =
        [("a", 1), ("b", 2), ("a", 3), ("b", 4), ("a", 5)].map(|(to, n)| notify(&broker, &tenant, to, n));
    broker.crash_and_restart();
    let mut page = Page::resume(&broker, &token(&tenant, "ann"), &ids[1]);
    for (channel, missed) in [("a", &[3, 5][..]), ("b", &[4]), ("c", &[]), ("a", &[])] {
        assert_eq!(page.subscribe(channel), true);
        assert_eq!(page.drain(), missed);
    }
    page.send(json!({ "type": "unsubscribe", "channel": "a" }));
    assert_eq!((page.subscribe("a"), page.drain()), (json!(false), vec![]));
}

#[test]
fn replay_turns_live_without_a_gap_or_a_repeat_while_publishing_goes_on() {
    let broker =
        Broker::start(&["NOTIFY_WS_RATE_PER_TENANT=0", "WS_REPLAY_BUFFER_SIZE=1000", "log.cache_bytes=0"]);
    let tenant = site(&broker, "site");
    let (mut last, mut seen) = (notify(&broker, &tenant, "a", 0), 0);
    std::thread::scope(|scope| {
        scope.spawn(|| (1..=400).for_each(|n| drop(notify(&broker, &tenant, "a", n))));
        while seen < 400 {
            let mut page = Page::resume(&broker, &token(&tenant, "ann"), &last);
            assert_eq!(page.subscribe("a"), true);
            for _ in 0..10 {
                let mut frame = page.next();
                (last, seen) = (frame["id"].take(), seen + 1);
                assert_eq!(frame["payload"], seen);
            }
        }
    });
}

#[test]
fn beyond_the_window_only_new_events_come_and_recovered_is_false() {
    let broker = Broker::start(&["NOTIFY_WS_RATE_PER_TENANT=0"]);
    let tenant = site(&broker, "site");
    let (ids, token): (Vec<_>, _) =
        ((0..=101).map(|n| notify(&broker, &tenant, "a", n)).collect(), token(&tenant, "ann"));
    let mut page = Page::resume(&broker, &token, &ids[1]);
    assert_eq!((page.subscribe("a"), page.drain()), (json!(true), (2..=101).map(Value::from).collect()));
    for last in [&ids[0], &json!("01j9panot700000000000000"), &json!("ffffffffffffffff"), &json!({})] {
        let mut page = Page::resume(&broker, &token, last);
        assert_eq!([(); 2].map(|()| page.subscribe("a")), [false; 2], "{last}");
        notify(&broker, &tenant, "a", "new");
        assert_eq!(page.drain(), ["new"]);
    }
    let after = format!("/v1/notifications?limit=1&cursor={}", ids[0].as_str().unwrap());
    assert_eq!(pluck(&broker.call(&token, "GET", &after, "").expect(200)["items"], "payload"), [1]);
}

#[test]
fn the_window_ends_with_its_ttl() {
    let mut broker = Broker::start(&["WS_REPLAY_BUFFER_TTL_SEC=0.05"]);
    let tenant = site(&broker, "site");
    let (ids, token) = ([1, 2].map(|n| notify(&broker, &tenant, "a", n)), token(&tenant, "ann"));
    eventually("the window had passed", || Page::resume(&broker, &token, &ids[0]).subscribe("a") == false);
    broker.crash_and_restart();
    assert_eq!(Page::resume(&broker, &token, &ids[0]).subscribe("a"), false);
    assert_eq!(history(&broker, &token, ""), [1, 2]);
}

#[test]
fn a_lapsed_window_costs_no_other_channel_its_replay() {
    let mut broker = Broker::start(&["WS_REPLAY_BUFFER_TTL_SEC=0.01"]);
    let tenant = site(&broker, "site");
    let [last, _] = ["quiet", "busy"].map(|channel| notify(&broker, &tenant, channel, 0));
    broker.settings.push("WS_REPLAY_BUFFER_TTL_SEC=3600".to_owned());
    broker.crash_and_restart();
    std::thread::sleep(std::time::Duration::from_millis(10));
    ["other", "quiet"].iter().for_each(|channel| drop(notify(&broker, &tenant, channel, 1)));
    let mut page = Page::resume(&broker, &token(&tenant, "ann"), &last);
    assert_eq!(
        (page.subscribe("quiet"), page.drain(), page.subscribe("busy")),
        (json!(true), vec![json!(1)], json!(false))
    );
}

#[test]
fn the_history_is_read_from_the_log_by_time_channel_and_page() {
    let mut broker = Broker::start(&["WS_REPLAY_BUFFER_SIZE=1", "log.segment_bytes=16384"]);
    let tenant = site(&broker, "site");
    let token = token(&tenant, "ann");
    for n in 0..30 {
        notify(&broker, &tenant, ["a", "b"][n % 2], n);
        broker.publish(&tenant, "/queue/other", "x".repeat(2000));
    }
    broker.crash_and_restart();
    assert_eq!(history(&broker, &token, "limit=7"), Vec::from_iter(0..30));
    assert_eq!(history(&broker, &token, "limit=4&channel=b"), Vec::from_iter((1..30).step_by(2)));

    let all = broker.call(&token, "GET", "/v1/notifications", "").expect(200);
    let times = pluck(&all["items"], "timestamp");
    let first = times.iter().position(|time| *time == times[20]).unwrap();
    let since = format!("since={}", times[20].as_str().unwrap());
    assert_eq!(history(&broker, &token, &since), Vec::from_iter(first..30));
    assert!(history(&broker, &token, "since=2999-01-01T00:00:00%2B01:00").is_empty());
    for query in ["since=yesterday", "limit=0", "cursor=x", "channel=%0A"] {
        broker.call(&token, "GET", &format!("/v1/notifications?{query}"), "").expect(400);
    }
    broker.call("wrong", "GET", "/v1/notifications", "").expect(401);
}
