//! Purchases, and what a tap does to a reader's jobs.

use serde_json::{Value, json};

use super::{BAR, Stand, TAG, cart, catalogue, merged, new_job, start};
use crate::harness::{Broker, eventually};

fn statuses<const N: usize>(broker: &Broker, jobs: &[String; N]) -> [Value; N] {
    jobs.each_ref().map(|job| BAR.status(broker, job)["status"].take())
}

#[test]
fn a_purchase_spends_pure_gift_then_pre_gift_then_normal_credits_exactly() {
    let mut broker = start(&[]);
    BAR.run(
        &broker,
        "accredit",
        json!({ "normalCredits": "1", "preGiftCredits": "0.2", "pureGiftCredits": "0.3" }),
    );
    for (price, left) in
        [("0.1", ["0.2", "0.2", "1", "1.4"]), ("0.3", ["0", "0.1", "1", "1.1"]), ("1.1", ["0"; 4])]
    {
        let job = new_job("purchase");
        let urls = json!({ "statusUrl": format!("/api{job}/status"), "cancellationUrl": format!("/api{job}/cancel") });
        assert_eq!(BAR.try_start(&broker, &job, cart(price)).expect(200)["data"], urls);
        let pending = BAR.status(&broker, &job);
        assert_eq!(
            [&pending["jobId"], &pending["status"], &pending["result"]],
            [&json!(job[13..]), &json!("Pending"), &Value::Null]
        );
        assert!(
            (jiff::Timestamp::now().as_millisecond() - pending["createdAt"].as_i64().unwrap()).abs()
                < 600_000
        );
        broker.crash_and_restart();
        BAR.tap(&broker, "04:a1:b2:c3:d4:e5:80");
        broker.crash_and_restart();
        let done = BAR.status(&broker, &job);
        assert_eq!([&done["status"], &done["createdAt"]], [&json!("Success"), &pending["createdAt"]]);
        assert_eq!(
            ["pureGift", "preGift", "normal", "total"].map(|kind| &done["result"][format!("{kind}Credits")]),
            left
        );
        assert_eq!(BAR.get(&broker, "/tag-info/v4").expect(200)["data"], done["result"]);
    }
}

#[test]
fn too_little_credit_or_a_wrong_inactive_or_invalid_tag_leaves_the_job_pending() {
    let broker = start(&[]);
    BAR.run(&broker, "accredit", json!({ "normalCredits": "1" }));
    for (body, tap, word) in [
        (cart("1.01"), json!({ "tagNr": TAG }), "costs 1.01"),
        (cart("0"), json!({ "tagNr": "BLANK" }), "not active"),
        (cart("1"), json!({ "tagNr": TAG, "valid": false }), "invalid"),
        (merged(cart("1"), json!({ "requiredChip": "OTHER" })), json!({ "tagNr": TAG }), "required"),
    ] {
        let job = BAR.start(&broker, "purchase", body);
        BAR.report(&broker, tap);
        let status = BAR.status(&broker, &job);
        assert!(
            status["status"] == "Pending" && status["statusDetails"].as_str().unwrap().contains(word),
            "{status}"
        );
        BAR.cancel(&broker, &job);
    }
    assert_eq!(BAR.balance(&broker), "1");
}

#[test]
fn jobs_run_in_order_and_one_tap_completes_at_most_one() {
    let broker = start(&[]);
    BAR.run(&broker, "accredit", json!({ "normalCredits": "10" }));
    let jobs = ["1", "2", "4"].map(|price| BAR.start(&broker, "purchase", cart(price)));
    assert_eq!(statuses(&broker, &jobs), ["Pending"; 3]);
    for _ in 0..2 {
        BAR.report(&broker, json!({ "tagNr": TAG, "tapId": 1 }));
        assert_eq!(statuses(&broker, &jobs), ["Success", "Pending", "Pending"]);
    }
    jobs[..2].iter().for_each(|job| BAR.cancel(&broker, job));
    assert_eq!(statuses(&broker, &jobs), ["Success", "Cancelled", "Pending"]);
    BAR.report(&broker, json!({ "tagNr": TAG, "tapId": 2 }));
    assert_eq!(statuses(&broker, &jobs), ["Success", "Cancelled", "Success"]);
    assert_eq!(BAR.balance(&broker), "5");
}

#[test]
fn a_repeated_report_never_pays_for_the_next_job() {
    let mut broker = start(&[]);
    BAR.run(&broker, "accredit", json!({ "normalCredits": "100" }));
    let jobs = ["1", "2", "4", "8"].map(|price| BAR.start(&broker, "purchase", cart(price)));
    BAR.tap(&broker, TAG);
    broker.crash_and_restart();
    BAR.tap(&broker, TAG);
    assert_eq!(BAR.status(&broker, &jobs[1])["statusDetails"], "The tag must be lifted and placed again");
    broker.call(&BAR.key(), "DELETE", "/api/reader/v4/tag", "").expect(204);
    BAR.tap(&broker, TAG);
    assert_eq!(BAR.balance(&broker), "97");

    for (tag, id) in [("BLANK", 1), (TAG, 1), ("BLANK", 2), (TAG, 1)] {
        BAR.report(&broker, json!({ "tagNr": tag, "tapId": id }));
    }
    assert_eq!(statuses(&broker, &jobs), ["Success", "Success", "Success", "Pending"]);
}

#[test]
fn a_repeated_start_learns_that_its_job_exists_even_if_the_cart_no_longer_fits() {
    let broker = start(&[]);
    let job = BAR.start(&broker, "purchase", cart("1"));
    broker.admin("PUT", "/tenants/fest/cashless", merged(catalogue(), json!({ "products": [] }))).expect(200);
    BAR.try_start(&broker, &job, cart("1")).expect(409);
    BAR.try_start(&broker, &new_job("purchase"), cart("1")).expect(400);
}

#[test]
fn a_tag_that_was_seen_elsewhere_or_long_ago_serves_no_job() {
    let (mut broker, gate) = (start(&[]), Stand { id: "GATE", ..BAR });
    gate.set(&broker, json!({}));
    BAR.run(&broker, "accredit", json!({ "normalCredits": "10" }));
    gate.tap(&broker, "04-A1-B2-C3-D4-E5-80");
    let named = merged(cart("1"), json!({ "requiredChip": TAG }));
    BAR.start(&broker, "purchase", named.clone());
    broker.settings.push("cashless.job_timeout_seconds=0.01".to_owned());
    broker.crash_and_restart();
    std::thread::sleep(std::time::Duration::from_millis(10));
    gate.start(&broker, "purchase", named);
    assert_eq!(gate.balance(&broker), "10");
}

#[test]
fn a_tenants_jobs_are_bounded_without_forgetting_one_early() {
    let broker = start(&["cashless.max_jobs=1"]);
    let job = BAR.start(&broker, "purchase", cart("1"));
    BAR.cancel(&broker, &job);
    BAR.try_start(&broker, &new_job("purchase"), cart("1")).expect(503);
    BAR.try_start(&broker, &job, cart("1")).expect(409);
}

#[test]
fn a_lying_tag_serves_only_a_job_that_names_it() {
    let broker = start(&[]);
    BAR.run(&broker, "accredit", json!({ "normalCredits": "10" }));
    let named = merged(cart("1"), json!({ "requiredChip": TAG.to_lowercase() }));
    let jobs = [named.clone(), cart("2"), named].map(|body| BAR.start(&broker, "purchase", body));
    assert_eq!(statuses(&broker, &jobs), ["Success", "Pending", "Pending"]);
    assert_eq!(BAR.balance(&broker), "9");
}

#[test]
fn a_cancel_racing_a_tap_ends_in_one_outcome_and_two_readers_never_spend_one_credit() {
    let (broker, gate) = (start(&[]), Stand { id: "GATE", ..BAR });
    gate.set(&broker, json!({}));
    for _ in 0..30 {
        BAR.run(&broker, "accredit", json!({ "normalCredits": "1", "isUpgrade": false }));
        let jobs = [BAR, gate].map(|stand| (stand, stand.start(&broker, "purchase", cart("1"))));
        std::thread::scope(|scope| {
            scope.spawn(|| BAR.tap(&broker, TAG));
            scope.spawn(|| BAR.cancel(&broker, &jobs[0].1));
            gate.tap(&broker, TAG);
        });
        gate.cancel(&broker, &jobs[1].1);
        BAR.tap(&broker, TAG);
        let mut outcomes = jobs.map(|(stand, job)| stand.status(&broker, &job)["status"].to_string());
        outcomes.sort();
        assert_eq!(
            (outcomes.join(" "), BAR.balance(&broker)),
            (r#""Cancelled" "Success""#.to_owned(), json!("0"))
        );
    }
}

#[test]
fn a_job_left_pending_is_cancelled_and_later_forgotten() {
    let mut broker = start(&["cashless.job_timeout_seconds=0.05"]);
    let job = BAR.start(&broker, "accredit", json!({ "normalCredits": "1" }));
    eventually("the log had the cancellation", || broker.log_contains("job_cancelled"));
    BAR.tap(&broker, TAG);
    assert_eq!(
        (BAR.status(&broker, &job)["status"].take(), BAR.balance(&broker)),
        (json!("Cancelled"), json!("0"))
    );

    broker.settings.push("cashless.job_keep_seconds=0.05".to_owned());
    broker.crash_and_restart();
    let job = BAR.start(&broker, "purchase", cart("1"));
    eventually("the job was forgotten", || BAR.get(&broker, &format!("{job}/status")).status == 404);
}

#[test]
fn taking_a_readers_right_away_cancels_its_jobs() {
    let broker = start(&[]);
    let job = BAR.start(&broker, "accredit", json!({ "normalCredits": "100" }));
    BAR.set(&broker, json!({ "mayAccredit": false }));
    BAR.tap(&broker, TAG);
    assert_eq!(
        (BAR.status(&broker, &job)["status"].take(), BAR.balance(&broker)),
        (json!("Cancelled"), json!("0"))
    );
    BAR.try_start(&broker, &new_job("accredit"), json!({ "normalCredits": "1" })).expect(400);
}
