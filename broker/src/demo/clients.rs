//! A client of each of the five protocols.

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use super::socket::Socket;
use super::{PAYMENT_TYPE, PRODUCTS, Props, TERMINAL, pause, price, text};

const TAGS: [&str; 4] = ["04A1B2C3D4E580", "04C0FFEE123481", "0417D09B5A2282", "04E6F7A8B9C083"];

/// It answers each command, and reports a payment for each `PRINT`.
pub fn terminal(props: &Props) -> Result<()> {
    let login = props
        .backend
        .showing("Basic", &BASE64_STANDARD.encode(format!("{TERMINAL}:{}", props.terminal_secret)));
    let own =
        login.showing("Bearer", &text(&login.json("POST", "/api/v1/oauth/token", &Value::Null)?, "token")?);
    let grant = own.json("POST", "/api/v1/terminal/ws-token", &json!({ "configId": TERMINAL }))?;
    let mut socket = Socket::open(props, "/webs", Some(&text(&grant, "wsToken")?))?;
    socket.send("CONNECT\naccept-version:1.2\nheart-beat:0,0\n\n\0")?;
    socket.send(format!(
        "SUBSCRIBE\nid:0\ndestination:{}\nack:client-individual\n\n\0",
        text(&grant, "queueDestination")?
    ))?;
    loop {
        let frame = socket.text()?;
        let (head, body) = frame.split_once("\n\n").unwrap_or_default();
        let Some(id) = head.lines().find_map(|line| line.strip_prefix("ack:")) else { continue };
        let command: Value = serde_json::from_str(body.trim_end_matches('\0'))?;
        let mut report =
            |to: &str, body: Value| socket.send(format!("SEND\ndestination:/app/{to}\n\n{body}\0"));
        if let Some(handle) = command["requestId"].as_str() {
            report(
                "command-result",
                json!({ "requestId": handle, "requestType": command["action"], "status": "COMPLETED" }),
            )?;
        }
        if command["action"] == "PRINT" {
            let payment = json!({
                "referenceId": uuid(), "terminalId": grant["terminalId"], "status": "SUCCESS", "gateway": "demo",
                "specificTId": uuid(), "amount": price(), "currency": "EUR",
            });
            report("transaction", payment)?;
        }
        socket.send(format!("ACK\nid:{id}\n\n\0"))?;
    }
}

/// It answers `getBill` with a bill, and any other call with null.
pub fn till(props: &Props) -> Result<()> {
    let mut socket = Socket::open(props, "/api/v2/pos/ws", None)?;
    socket.send(json!({ "type": "auth-request", "posId": "till-1", "apiKey": props.till_key }))?;
    loop {
        let call = socket.json()?;
        if call["type"] == "method-call-request" && call["uuid"].is_string() {
            let bill = json!({ "id": call["args"][0], "currency": "EUR", "items": [{ "name": "Soup", "price": price() }] });
            let result = (call["method"] == "getBill").then_some(bill);
            socket.send(json!({ "type": "method-call-response", "uuid": call["uuid"], "result": result }))?;
        }
    }
}

/// It acks each push, and uploads an order for it.
pub fn handheld(props: &Props, name: &str) -> Result<()> {
    let mut socket = Socket::open(props, "/ws/device", Some(&format!("{}:{name}", props.device_key)))?;
    loop {
        let push = socket.json()?;
        if push["type"] == "data" {
            socket.send(json!({ "type": "ack", "message_id": push["message_id"], "payload": { "status": "received" } }))?;
            let order =
                json!({ "data_type": "order", "data": { "document_guid": uuid(), "total": price() } });
            socket.send(json!({ "type": "data", "message_id": uuid(), "payload": order }))?;
        }
    }
}

/// It follows the channel `orders`.
pub fn page(props: &Props) -> Result<()> {
    let tokens = props.backend.json("POST", "/v1/auth/token", &json!({ "userId": "kitchen-screen" }))?;
    let mut socket = Socket::open(props, "/ws", None)?;
    socket.send(json!({ "type": "auth", "token": tokens["accessToken"] }))?;
    loop {
        match socket.json()?["type"].as_str() {
            Some("auth_ok") => socket.send(json!({ "type": "subscribe", "channel": "orders" }))?,
            Some("ping") => socket.send(json!({ "type": "pong" }))?,
            _ => {}
        }
    }
}

/// A till and its cashless reader. Each wristband is topped up, and then some are tapped for sales.
pub fn bar(props: &Props) -> Result<()> {
    let till = props.backend.showing("Basic", &BASE64_STANDARD.encode("api:test"));
    let reader = props.backend.showing("Bearer", &props.reader_key);
    let job = |kind: &str, request: Value, (tag, delay_millis): (&str, u64)| {
        let path = format!("/api/{kind}/v4/{}", uuid());
        till.json("POST", &format!("{path}/async"), &request)?;
        pause(delay_millis);
        reader.json("PUT", "/api/reader/v4/tag", &json!({ "tagNr": tag, "tapId": uuid() }))?;
        reader.call("DELETE", "/api/reader/v4/tag", "")?;
        // A tag with too little credit has left it pending.
        till.call("GET", &format!("{path}/cancel"), "").map(drop)
    };
    loop {
        let top_up = json!({ "workerType": "guest", "normalCredits": "25" });
        TAGS.into_iter().try_for_each(|tag| job("accredit", top_up.clone(), (tag, 20)))?;
        for _ in 0..28 {
            let ((key, price), tag) = (pick(&PRODUCTS), pick(&TAGS));
            let cart = [json!({ "productKey": key, "count": 1, "singlePrice": price })];
            job("purchase", json!({ "paymentType": PAYMENT_TYPE, "cartItems": cart }), (tag, 2500))?;
        }
    }
}

fn pick<T: Copy>(choices: &[T]) -> T {
    *choices.choose(&mut rand::rng()).expect("there are choices")
}

fn uuid() -> String {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string()
}
