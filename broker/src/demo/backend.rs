//! The demo tenant's backend.

use anyhow::Result;
use serde_json::{Value, json};

use super::{HANDHELD, Props, RESTAURANT, TERMINAL, pause, price};

const INBOXES: [&str; 4] =
    ["/queue/inbox/device", "/queue/inbox/terminal", "/queue/inbox/pos", "/queue/presence"];

/// A queue that nobody reads, two messages that expire, and a push for the handheld that is not approved yet.
pub fn leave_things_to_find(props: &Props) -> Result<()> {
    let invoice =
        |number: u32| json!({ "to": "/queue/invoices", "body": { "invoice": number, "total": price() } });
    let refund = |number: u32| json!({ "to": "/queue/refunds", "body": { "refund": number, "total": price() }, "ttlSeconds": 0.1 });
    let messages: Value = (1001..1006).map(invoice).chain((1..3).map(refund)).collect();
    props.backend.json("POST", "/api/v1/messages", &messages)?;
    let push = json!({ "device_uuid": "handheld-new", "data": [{ "note": "Welcome aboard" }] });
    props.backend.json("POST", "/api/v1/push", &push).map(drop)
}

/// A failed call concerns one client, and the others still get their work.
pub fn send_work(props: &Props) -> Result<()> {
    let post = |path: &str, body: Value| drop(props.backend.json("POST", path, &body));
    for number in 1_u64.. {
        post(
            "/api/v1/push",
            json!({ "device_uuid": HANDHELD, "data": [{ "product": number % 40, "price": price() }] }),
        );
        post(
            "/v1/notifications",
            json!({ "channel": "orders", "payload": { "text": format!("Order {number} is ready") } }),
        );
        if number % 3 == 1 {
            let receipt = format!("Receipt {number}: {} EUR", price());
            post(
                "/api/v1/terminal/requestTerminal",
                json!({ "configId": TERMINAL, "type": "PRINT", "payload": receipt }),
            );
        }
        if number % 4 == 1 {
            let call = json!({ "method": "getBill", "args": [number.to_string()], "timeoutSeconds": 1 });
            post(&format!("/api/v1/pos/{RESTAURANT}/call"), call);
        }
        pause(400);
    }
    Ok(())
}

pub fn read_inboxes(props: &Props) -> Result<()> {
    for inbox in INBOXES.into_iter().cycle() {
        let answer = props.backend.json("POST", "/api/v1/receive", &json!({ "from": inbox, "max": 100 }))?;
        let ids: Vec<&Value> =
            answer["messages"].as_array().into_iter().flatten().map(|message| &message["id"]).collect();
        if !ids.is_empty() {
            props.backend.json("POST", "/api/v1/ack", &json!({ "ids": ids }))?;
        }
        pause(400);
    }
    Ok(())
}
