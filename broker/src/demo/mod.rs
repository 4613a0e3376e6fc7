//! The demo's tenant, and a client of each protocol that works for it over a real socket.

mod backend;
mod clients;
mod socket;

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::client::Client;

pub const TENANT: &str = "demo";
const TERMINAL: &str = "terminal-1";
const RESTAURANT: &str = "bistro";
const HANDHELD: &str = "handheld-1";
const PAYMENT_TYPE: &str = "5b1c7e52-0d3a-4c86-9f41-7a2e6d90c3b8";
const PRODUCTS: [(&str, &str); 3] = [("soda", "3.2"), ("fries", "4.5"), ("coffee", "2.8")];
const RETRY_INTERVAL: Duration = Duration::from_secs(3);

/// What the cast logs in with.
#[derive(Clone)]
struct Props {
    backend: Client,
    device_key: String,
    till_key: String,
    reader_key: String,
    terminal_secret: String,
}

type Part = fn(&Props) -> Result<()>;

/// The clients run until the process ends.
pub fn start(broker: &Client, admin_token: &str) -> Result<()> {
    let props = seed(&broker.showing("Bearer", admin_token))?;
    let cast: [Part; 8] = [
        clients::terminal,
        clients::till,
        |props| clients::handheld(props, HANDHELD),
        |props| clients::handheld(props, "handheld-new"),
        clients::page,
        clients::bar,
        backend::send_work,
        backend::read_inboxes,
    ];
    for part in cast {
        let props = props.clone();
        // An operator may lock a client out to see what happens. Like a real one, it tries again.
        std::thread::Builder::new().name("demo".to_owned()).spawn(move || {
            loop {
                let _ = part(&props);
                std::thread::sleep(RETRY_INTERVAL);
            }
        })?;
    }
    Ok(())
}

fn seed(admin: &Client) -> Result<Props> {
    let put =
        |path: &str, body: Value| admin.json("PUT", &format!("/admin/v1/tenants/{TENANT}{path}"), &body);
    admin.call("DELETE", &format!("/admin/v1/tenants/{}", crate::store::FIRST_TENANT), "")?;
    put("", json!({ "presence": true, "license": { "maxDevices": 20 } }))?;
    put(&format!("/devices/{HANDHELD}"), json!({ "status": "approved", "name": "Delivery van" }))?;
    put("/devices/handheld-new", json!({ "status": "pending", "name": "Warehouse scanner" }))?;
    let product = |(key, price)| json!({ "productKey": key, "name": key, "priceInCredits": price });
    let payment = json!({ "id": PAYMENT_TYPE, "name": "Wristband", "type": "Cashless" });
    let config = json!({ "decimalPlacesCredits": 2, "paymentTypes": [payment] });
    put("/cashless", json!({ "config": config, "products": PRODUCTS.map(product) }))?;
    let terminal = json!({ "terminalId": "T-0001", "clientId": TERMINAL, "config": { "currency": "EUR" } });
    let props = Props {
        backend: admin
            .showing("Bearer", &text(&put("/keys/backend", json!({ "role": "service" }))?, "secret")?),
        device_key: text(&put("/keys/handhelds", json!({ "role": "device" }))?, "secret")?,
        till_key: text(&put(&format!("/restaurants/{RESTAURANT}"), json!({ "posId": "till-1" }))?, "apiKey")?,
        reader_key: text(
            &put("/readers/bar", json!({ "username": "api", "password": "test", "mayAccredit": true }))?,
            "readerKey",
        )?,
        terminal_secret: text(&put(&format!("/terminals/{TERMINAL}"), terminal)?, "clientSecret")?,
    };
    backend::leave_things_to_find(&props).map(|()| props)
}

fn text(object: &Value, name: &str) -> Result<String> {
    object[name].as_str().map(str::to_owned).with_context(|| format!("the broker's answer has no `{name}`"))
}

fn price() -> String {
    format!("{}.{:02}", rand::random_range(3..90), rand::random_range(0..100))
}

/// About this long, so that the charts have a shape.
fn pause(millis: u64) {
    std::thread::sleep(Duration::from_millis(rand::random_range(millis / 2..millis * 3 / 2)));
}
