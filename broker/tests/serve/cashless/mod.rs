//! Cashless readers. `rules.md` maps each rule of the protocol to its test.

mod accreditation;
mod callbacks;
mod catalogue;
mod jobs;

use std::sync::atomic::{AtomicU32, Ordering};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::harness::{Answer, Broker, check_rule_table};

const CARD: &str = "0b5e1c52-7d0a-4f6e-9c11-3a8f5d2e7b40";
const TAG: &str = "04A1B2C3D4E580";

#[test]
fn every_rule_has_its_test() {
    check_rule_table("cashless");
}

fn catalogue() -> Value {
    json!({
        "config": {
            "projectName": "Fest", "creditSymbol": "T", "decimalPlacesCredits": 2,
            "paymentTypes": [{ "id": CARD, "name": "Card", "type": "Cashless" }, { "id": "cash", "type": "Other" }],
        },
        "menu": [{ "id": "n1", "type": "Category", "name": "Drinks", "children": [] }],
        "products": [
            { "productKey": "soda", "variantKey": "small", "type": "Product", "priceInCredits": "2.1" },
            { "productKey": "soda", "variantKey": "large", "type": "Product", "priceInCredits": "3.30" },
            { "productKey": "tip", "type": "CustomValueProduct" },
            { "productKey": "label", "type": "Other" },
        ],
        "fields": {
            "booleanFields": [{ "key": "adult" }],
            "integerFields": [{ "key": "meals", "minValue": 0, "maxValue": 15 }],
        },
    })
}

fn festival(broker: &Broker, tenant: &str) {
    broker.tenant(tenant);
    broker.admin("PUT", &format!("/tenants/{tenant}/cashless"), catalogue()).expect(200);
}

/// A reader with its till.
#[derive(Clone, Copy)]
struct Stand {
    tenant: &'static str,
    id: &'static str,
}

const BAR: Stand = Stand { tenant: "fest", id: "BAR1" };

/// A festival with the stand [`BAR`].
fn start(settings: &[&str]) -> Broker {
    let broker = Broker::start(settings);
    festival(&broker, "fest");
    BAR.set(&broker, json!({}));
    broker
}

fn cart(price: &str) -> Value {
    json!({ "paymentType": CARD, "cartItems": [{ "count": 1, "productKey": "tip", "variantKey": "", "singlePrice": price }] })
}

fn merged(mut object: Value, changes: Value) -> Value {
    object.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    object
}

/// A job's path, without the last segment.
fn new_job(kind: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("/{kind}/v4/{:08x}-0000-4000-8000-00000000000a", NEXT.fetch_add(1, Ordering::Relaxed))
}

#[track_caller]
fn error_code(answer: Answer, status: u16) -> Value {
    let mut error = answer.expect(status);
    assert!(error["error_message"].as_str().is_some_and(|message| !message.is_empty()), "{error}");
    error["error_code"].take()
}

impl Stand {
    fn password(self) -> String {
        format!("password-SECRET-{}-{}", self.tenant, self.id)
    }

    fn key(self) -> String {
        format!("key-SECRET-{}-{}", self.tenant, self.id)
    }

    fn set(self, broker: &Broker, changes: Value) {
        let body = json!({ "username": "api", "password": self.password(), "readerKey": self.key(), "mayAccredit": true });
        broker
            .admin("PUT", &format!("/tenants/{}/readers/{}", self.tenant, self.id), merged(body, changes))
            .expect(200);
    }

    fn call(self, broker: &Broker, method: &str, path: &str, body: impl ToString) -> Answer {
        let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("api:{}", self.password())));
        broker.call_as(&basic, method, &format!("/api{path}"), body)
    }

    fn get(self, broker: &Broker, path: &str) -> Answer {
        self.call(broker, "GET", path, "")
    }

    fn try_start(self, broker: &Broker, job: &str, body: impl ToString) -> Answer {
        self.call(broker, "POST", &format!("{job}/async"), body)
    }

    #[track_caller]
    fn start(self, broker: &Broker, kind: &str, body: Value) -> String {
        let job = new_job(kind);
        self.try_start(broker, &job, body).expect(200);
        job
    }

    #[track_caller]
    fn status(self, broker: &Broker, job: &str) -> Value {
        self.get(broker, &format!("{job}/status")).expect(200)["data"].take()
    }

    #[track_caller]
    fn cancel(self, broker: &Broker, job: &str) {
        self.get(broker, &format!("{job}/cancel")).expect(204);
    }

    #[track_caller]
    fn report(self, broker: &Broker, body: Value) {
        broker.call(&self.key(), "PUT", "/api/reader/v4/tag", body).expect(204);
    }

    #[track_caller]
    fn tap(self, broker: &Broker, tag: &str) {
        self.report(broker, json!({ "tagNr": tag }));
    }

    /// Starts a job, taps [`TAG`], and gives the job's status.
    #[track_caller]
    fn run(self, broker: &Broker, kind: &str, body: Value) -> Value {
        let job = self.start(broker, kind, body);
        self.tap(broker, TAG);
        self.status(broker, &job)
    }

    #[track_caller]
    fn balance(self, broker: &Broker) -> Value {
        self.get(broker, "/tag-info/v4").expect(200)["data"]["totalCredits"].take()
    }
}
