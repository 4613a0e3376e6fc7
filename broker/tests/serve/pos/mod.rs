//! Restaurant tills. `rules.md` maps each rule of the protocol to its test.

mod calls_from_tills;
mod calls_to_tills;
mod connections;
mod payment;

use serde_json::{Value, json};

use crate::harness::{Answer, Broker, Socket, Tenant, check_rule_table, eventually};

const API_KEY: &str = "abcd-api-SECRET";

#[test]
fn every_rule_has_its_test() {
    check_rule_table("pos");
}

/// A tenant with the restaurant `bistro`.
fn chain(broker: &Broker) -> Tenant {
    let tenant = broker.tenant("chain");
    broker
        .admin(
            "PUT",
            "/tenants/chain/restaurants/bistro",
            json!({ "posId": "pos-1", "apiKey": API_KEY, "name": "Café" }),
        )
        .expect(200);
    tenant
}

struct Till {
    socket: Socket,
}

impl Till {
    fn open(broker: &Broker) -> Self {
        Self { socket: broker.upgrade("/api/v2/pos/ws", &[]).unwrap() }
    }

    fn connect(broker: &Broker) -> Self {
        Self::connect_with(broker, API_KEY)
    }

    fn connect_with(broker: &Broker, api_key: &str) -> Self {
        let mut till = Self::open(broker);
        till.send(json!({ "type": "auth-request", "posId": "pos-1", "apiKey": api_key, "locale": "cs" }));
        assert_eq!(till.next(), json!({ "type": "auth-response", "authorized": true, "error": null }));
        till
    }

    fn send(&mut self, message: Value) {
        self.socket.send(&message.to_string());
    }

    #[track_caller]
    fn next(&mut self) -> Value {
        let message = self.socket.next();
        serde_json::from_str(message.to_text().unwrap())
            .unwrap_or_else(|_| panic!("expected JSON, not {message:?}"))
    }

    fn call(&mut self, uuid: impl Into<Value>, method: &str) {
        self.send(
            json!({ "type": "method-call-request", "uuid": uuid.into(), "method": method, "args": [] }),
        );
    }

    fn answer(&mut self, uuid: impl Into<Value>, result: impl Into<Value>) {
        self.send(json!({ "type": "method-call-response", "uuid": uuid.into(), "result": result.into() }));
    }

    /// Returns once all that was sent before is durable, and expects nothing else meanwhile.
    #[track_caller]
    fn sync(&mut self) {
        self.call("sync", "noop");
        assert_eq!(self.next(), response("sync", "noop", Value::Null));
    }

    /// Takes all that is in the mailbox, up to a marker behind it.
    fn drain(&mut self, broker: &Broker, tenant: &Tenant) -> Vec<Value> {
        let marker = broker.publish(tenant, "/queue/pos/bistro", json!({ "method": "marker" }));
        let calls =
            std::iter::repeat_with(|| self.next()).take_while(|call| call["method"] != "marker").collect();
        broker.await_state(tenant, &marker, "written");
        calls
    }
}

fn response(uuid: &str, method: &str, result: Value) -> Value {
    json!({ "type": "method-call-response", "uuid": uuid, "result": result, "error": null, "calledMethod": method })
}

fn call(broker: &Broker, tenant: &Tenant, body: Value) -> Answer {
    broker.post(&tenant.service, "/pos/bistro/call", body)
}

fn outcome(broker: &Broker, tenant: &Tenant, uuid: &str) -> Answer {
    broker.get(&tenant.service, &format!("/pos/bistro/calls/{uuid}"))
}

/// Makes a call from a backend that does not stay for the answer.
fn call_and_leave(broker: &Broker, tenant: &Tenant, body: &Value) {
    let (key, text) = (&tenant.service, body.to_string());
    let head = format!(
        "POST /api/v1/pos/bistro/call HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {key}\r\nContent-Length: {}",
        text.len()
    );
    std::io::Write::write_all(&mut broker.tcp(), format!("{head}\r\n\r\n{text}").as_bytes()).unwrap();
    eventually("the call was stored", || {
        outcome(broker, tenant, body["uuid"].as_str().unwrap()).status == 200
    });
}
