use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::{ADMIN_TOKEN, Broker, command, eventually};

const TOKEN: &str = "only-for-the-metrics";

fn scrape(broker: &Broker) -> String {
    broker.call(ADMIN_TOKEN, "GET", "/metrics", "").text
}

fn total(text: &str, name: &str, label: &str) -> f64 {
    let lines =
        text.lines().filter(|line| line.starts_with(&format!("tillwire_{name}{{")) && line.contains(label));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

#[test]
fn the_metrics_count_what_happened_and_hold_no_users_text() {
    let mut broker = Broker::start(&["queue.max_messages=4", "queue.redelivery_limit=1"]);
    let series = scrape(&broker).lines().count();
    let tenant = broker.tenant("shop");
    let mut subscribers = [broker.stomp(&tenant), broker.stomp(&tenant)];
    subscribers.iter_mut().for_each(|it| it.subscribe("/topic/news", ""));
    broker.publish(&tenant, "/topic/news", 0);
    let keyed = json!({ "to": "/queue/q", "body": 0, "idempotencyKey": "k" });
    (0..2).for_each(|_| drop(broker.post(&tenant.service, "/messages", &keyed).expect(202)));
    let ids = [1, 2, 3].map(|body| broker.publish(&tenant, "/queue/q", body));
    broker.post(&tenant.service, "/messages", json!({ "to": "/queue/q", "body": 4 })).expect(429);
    broker.receive(&tenant, "/queue/q");
    broker.judge(&tenant, "ack", &[&ids[0]]);
    broker.judge(&tenant, "nack", &[&ids[1]]);
    broker.call("wrong", "GET", "/metrics", "").expect(401);
    eventually("the failure was counted", || total(&scrape(&broker), "failed_logins_total", "") == 1.0);

    let text = scrape(&broker);
    let names = "messages_total duplicates_total deliveries_total acks_total returns_total deaths_total refusals_total \
                 queued_messages unacked_messages dead_letters connections";
    let totals: Vec<f64> = names.split(' ').map(|name| total(&text, name, "")).collect();
    assert_eq!(totals, [5.0, 1.0, 6.0, 1.0, 1.0, 1.0, 1.0, 1.0, 2.0, 1.0, 2.0]);
    assert_eq!(total(&text, "commit_seconds_bucket", "+Inf"), total(&text, "commit_seconds_count", ""));
    assert!(total(&text, "commit_seconds_count", "") >= 10.0 && total(&text, "commit_seconds_sum", "") > 0.0);
    assert_eq!((text.lines().count(), text.contains("shop")), (series, false));

    let [gone, _stays] = subscribers;
    drop(gone);
    eventually("one had left", || total(&scrape(&broker), "connections", "stomp") == 1.0);
    broker.crash_and_restart();
    let text = scrape(&broker);
    assert_eq!(
        ["connections", "messages_total", "dead_letters"].map(|name| total(&text, name, "")),
        [0.0, 0.0, 1.0]
    );
}

#[test]
fn the_metrics_token_opens_only_the_metrics_and_is_never_shown() {
    let broker = Broker::start(&[&format!("metrics.token={TOKEN}")]);
    assert_eq!(broker.call(TOKEN, "GET", "/metrics", "").status, 200);
    broker.call(TOKEN, "GET", "/admin/v1/tenants", "").expect(401);
    Broker::start(&[]).call("off", "GET", "/metrics", "").expect(401);
    let refused = command(&["config", "check", "--set", "metrics.token=hunter2"]).output().unwrap();
    let error = String::from_utf8(refused.stderr).unwrap();
    assert!(error.contains("16 or more") && !error.contains("hunter2"), "{error}");
}

#[test]
fn the_manual_names_every_metric_and_no_other() {
    let names = |text: &str| -> BTreeSet<String> {
        let words = text
            .split(|it: char| !it.is_ascii_lowercase() && it != '_')
            .filter_map(|it| it.strip_prefix("tillwire_"));
        words
            .map(|name| {
                ["_bucket", "_sum", "_count"]
                    .iter()
                    .fold(name, |name, end| name.trim_end_matches(end))
                    .to_owned()
            })
            .collect()
    };
    // A cluster's node has a single node's metrics, and more.
    let node = Broker::start(&["cluster.peer=127.0.0.1:0"]);
    assert_eq!(names(include_str!("../../../../docs/monitoring.md")), names(&scrape(&node)));
}

#[test]
fn diagnostics_in_json_are_one_object_to_a_line_and_hold_no_secret() {
    let mut broker =
        Broker::start_under("export TILLWIRE_NONSENSE=1; exec 2>errors; exec", &["diagnostics.format=json"]);
    let tenant = broker.tenant("shop");
    broker.publish(&tenant, "/queue/q", 1);
    assert!(broker.terminate().success());
    let errors = broker.errors();
    let lines: Vec<Value> = errors.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let serving = lines.iter().find(|line| line["message"] == "serving").unwrap();
    assert_eq!((&lines[0]["level"], &serving["shards"]), (&json!("WARN"), &json!(3)));
    assert!(!errors.contains(ADMIN_TOKEN) && !errors.contains(&tenant.service));

    let failed =
        command(&["serve", "--data", "/dev/null/x", "--set", "diagnostics.format=json"]).output().unwrap();
    let last: Value =
        serde_json::from_slice(failed.stderr.trim_ascii().rsplit(|&it| it == b'\n').next().unwrap()).unwrap();
    assert!(last["level"] == "ERROR" && last["message"].as_str().unwrap().contains("`--data`"), "{last}");
}
