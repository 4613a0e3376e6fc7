//! Listeners, and the broker's requests to them.

use std::net::TcpListener;

use serde_json::{Value, json};

use super::{BAR, Stand, TAG, cart, error_code, start};
use crate::harness::{Broker, Listener, eventually};

const LOOPBACK: &str = "outbound.allow_loopback=true";

fn register(broker: &Broker, path: &str, url: &str) {
    BAR.call(broker, "POST", path, json!({ "url": url })).expect(204);
}

/// The logged outcomes of the callbacks, once there are `count`.
fn outcomes(broker: &Broker, count: usize) -> Vec<Value> {
    let mut lines = Vec::new();
    eventually("the callbacks had ended", || {
        lines = broker.replay(&[]);
        lines.retain(|line| line["kind"] == "callback_ended");
        lines.len() >= count
    });
    lines
}

#[test]
fn a_listener_hears_of_each_update_and_of_a_tag_that_meets_no_job() {
    let (mut broker, listener) = (start(&[LOOPBACK]), Listener::http());
    register(&broker, "/events/v4", &listener.url);
    broker.crash_and_restart();
    let job = BAR.start(&broker, "accredit", json!({ "normalCredits": "2" }));
    let update = |broker: &Broker, job| json!({ "type": "JobUpdate", "newTag": null, "jobUpdate": BAR.status(broker, job) });
    assert_eq!(listener.next(), update(&broker, &job));
    for tap in [json!({ "tagNr": TAG, "valid": false }), json!({ "tagNr": TAG })] {
        BAR.report(&broker, tap);
        assert_eq!(listener.next(), update(&broker, &job));
    }
    BAR.tap(&broker, TAG);
    assert_eq!(
        listener.next(),
        json!({ "type": "NewTag", "newTag": BAR.status(&broker, &job)["result"], "jobUpdate": null })
    );
    BAR.cancel(&broker, &BAR.start(&broker, "purchase", cart("1")));
    assert_eq!([(); 2].map(|()| listener.next()["jobUpdate"]["status"].take()), ["Pending", "Cancelled"]);
    assert!(outcomes(&broker, 6).iter().all(|line| line["status"] == 200 && line["url"] == listener.url));
}

#[test]
fn an_eleventh_listener_replaces_the_oldest_on_any_of_the_paths() {
    let (broker, listener) = (start(&[LOOPBACK]), Listener::http());
    let url = |number: usize| format!("{}/{number}", listener.url);
    for number in (0..=10).chain([10, 1]) {
        register(
            &broker,
            ["/events/v4", "/events/v4/register", "/v4/events/register"][number % 3],
            &url(number),
        );
    }
    register(&broker, "/events/v4/unregister", &url(2));
    register(&broker, "/v4/events/unregister", &url(3));
    BAR.tap(&broker, TAG);
    let sent = broker.replay(&[]).into_iter().find(|line| line["kind"] == "callback").unwrap();
    assert_eq!(sent["urls"], json!([1, 4, 5, 6, 7, 8, 9, 10].map(url)));
    assert_eq!((outcomes(&broker, 8).len(), listener.count()), (8, 8));
    for wrong in
        ["", "ftp://127.0.0.1/", "http://user:password@127.0.0.1/", "/relative", "http://127.0.0.1:99999/"]
    {
        assert_eq!(
            error_code(BAR.call(&broker, "POST", "/events/v4", json!({ "url": wrong })), 400),
            "BadRequest"
        );
    }
}

#[test]
fn a_listener_that_hangs_delays_no_job_no_other_listener_and_no_shutdown() {
    let (mut broker, listener) = (start(&[LOOPBACK, "outbound.timeout_seconds=3600"]), Listener::http());
    let hanging = TcpListener::bind("127.0.0.1:0").unwrap();
    (0..9).for_each(|n| {
        register(&broker, "/events/v4", &format!("http://{}/{n}", hanging.local_addr().unwrap()))
    });
    register(&broker, "/events/v4", &listener.url);
    for round in 1..=20 {
        assert_eq!(BAR.run(&broker, "accredit", json!({ "normalCredits": "1" }))["status"], "Success");
        listener.next();
        assert_eq!(listener.next()["jobUpdate"]["result"]["totalCredits"], round.to_string());
    }
    assert!(broker.terminate().success());
}

#[test]
fn a_till_that_keeps_changing_its_hanging_listeners_silences_no_other_readers() {
    let (broker, listener) = (start(&[LOOPBACK, "outbound.timeout_seconds=3600"]), Listener::http());
    let (hanging, gate) = (TcpListener::bind("127.0.0.1:0").unwrap(), Stand { id: "GATE", ..BAR });
    for number in 0..520 {
        register(&broker, "/events/v4", &format!("http://{}/{number}", hanging.local_addr().unwrap()));
        if number % 10 == 9 {
            BAR.tap(&broker, TAG);
        }
    }
    gate.set(&broker, json!({}));
    gate.call(&broker, "POST", "/events/v4", json!({ "url": listener.url })).expect(204);
    gate.tap(&broker, TAG);
    assert_eq!(listener.next()["type"], "NewTag");
}

#[test]
fn a_callback_is_not_retried_follows_no_redirect_and_has_its_outcome_logged() {
    let broker = start(&[LOOPBACK, "outbound.timeout_seconds=2"]);
    let ([failing, moved, target], hanging) =
        ([(); 3].map(|()| Listener::http()), TcpListener::bind("127.0.0.1:0").unwrap());
    failing.answer_with("503 Later", "");
    moved.answer_with(&format!("307 Moved\r\nLocation: {}", target.url), "");
    let urls = [failing.url.clone(), moved.url.clone(), format!("http://{}/", hanging.local_addr().unwrap())];
    urls.iter().for_each(|url| register(&broker, "/events/v4", url));
    BAR.tap(&broker, TAG);
    let lines = outcomes(&broker, 3);
    let [failed, redirected, hung] = urls.map(|url| lines.iter().find(|line| line["url"] == url).unwrap());
    assert_eq!([&failed["status"], &redirected["status"]], [503, 307]);
    assert!(hung["error"].as_str().unwrap().contains("timeout"), "{hung}");
    assert_eq!([failing, moved, target].map(|listener| listener.count()), [1, 1, 0]);
}

#[test]
fn an_https_listener_needs_a_trusted_certificate() {
    let ([(trusted, pem), (stranger, _)], file) =
        ([(); 2].map(|()| Listener::https()), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, pem).unwrap();
    let broker = start(&[LOOPBACK, &format!("outbound.ca_file={}", file.path().display())]);
    [&trusted, &stranger].iter().for_each(|listener| register(&broker, "/events/v4", &listener.url));
    BAR.tap(&broker, TAG);
    assert_eq!(trusted.next()["type"], "NewTag");
    let refused = outcomes(&broker, 2).into_iter().find(|line| line["url"] == stranger.url).unwrap();
    assert!(refused["error"].as_str().unwrap().contains("certificate") && stranger.count() == 0, "{refused}");
}

#[test]
fn loopback_is_refused_by_its_resolved_address_unless_it_is_allowed() {
    let (broker, listener) = (start(&[]), Listener::http());
    for host in ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]"] {
        register(&broker, "/events/v4", &listener.url.replace("127.0.0.1", host));
    }
    BAR.tap(&broker, TAG);
    assert!(outcomes(&broker, 3).iter().all(|line| line["error"].as_str().unwrap().contains("policy")));
    assert_eq!(listener.count(), 0);
}
