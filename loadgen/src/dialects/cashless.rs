//! Cashless sales. Each is three HTTP calls: the till starts a purchase, the reader reports a tap, and the
//! till asks for the status.
//!
//! A reader has one tag, and each sale costs one credit. So the balance after a sale shows whether every
//! sale so far was charged once.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::json;

use super::{Decoded, Event, QueueNumber, Sender, Sequence, Side, json};
use crate::tenant::{Tenant, secret};
use crate::{Connection, Outgoing, Stamp};

const PAYMENT_TYPE: &str = "5b1c7e52-0d3a-4c86-9f41-7a2e6d90c3b8";
const OPENING_BALANCE: u64 = 100_000_000;
/// The sequence of the job that puts the opening balance on a tag.
const OPENING: Sequence = Sequence((1 << 48) - 1);

pub struct Sales {
    tenant: Tenant,
    name: String,
    cart: String,
    readers: Vec<Reader>,
}

struct Reader {
    /// The start of its jobs' ids, which is also its tag's number.
    mark: u32,
    /// The lines that its till's calls and its own carry.
    till_headers: String,
    own_headers: String,
}

impl Sales {
    pub fn new(tenant: Tenant, name: String) -> Result<Self> {
        let payment = json!({ "id": PAYMENT_TYPE, "name": "Wristband", "type": "Cashless" });
        let catalogue = json!({
            "config": { "decimalPlacesCredits": 0, "paymentTypes": [payment] },
            "products": [{ "productKey": "soda", "name": "Soda", "priceInCredits": "1" }],
        });
        tenant.put("/cashless", &catalogue)?;
        let item = json!({ "productKey": "soda", "count": 1, "singlePrice": "1" });
        let cart = json!({ "paymentType": PAYMENT_TYPE, "cartItems": [item] }).to_string();
        Ok(Self { tenant, name, cart, readers: Vec::new() })
    }
}

impl Side for Sales {
    fn open(&mut self, QueueNumber(number): QueueNumber, patience: Duration) -> Result<Connection> {
        let (id, password, key) = (format!("{}{number}", self.name), secret(), secret());
        let resource = json!({ "username": id, "password": password, "readerKey": key, "mayAccredit": true });
        self.tenant.put(&format!("/readers/{id}"), &resource)?;
        let headers = |credential| {
            format!("Host: {}\r\nAuthorization: {credential}\r\n", self.tenant.target.authority())
        };
        let reader = Reader {
            mark: self.tenant.next_number(),
            till_headers: headers(format!("Basic {}", BASE64_STANDARD.encode(format!("{id}:{password}")))),
            own_headers: headers(format!("Bearer {key}")),
        };

        let mut connection = Connection::bare(&self.tenant.target, patience)?;
        let credits = json!({ "workerType": "guest", "normalCredits": OPENING_BALANCE.to_string() });
        let stamp = Stamp { sequence: OPENING, sent_at_nanos: 0 };
        reader.run_job("accredit", stamp, &credits.to_string(), &mut connection.outgoing);
        for _ in 0..3 {
            connection.wait_for(|input| Ok(response(input)?.map(|(_, length)| ((), length))))?;
        }
        self.readers.push(reader);
        Ok(connection)
    }

    fn decode<'a>(&self, input: &'a [u8]) -> Decoded<'a> {
        response(input)?.map(|(body, length)| Ok((read(body)?, length))).transpose()
    }

    fn finish(&self, outgoing: &mut Outgoing) {
        call(outgoing, "GET /api/config/v4", &self.readers[0].till_headers, "");
    }
}

impl Sender for Sales {
    fn send(&mut self, queue: QueueNumber, stamp: Stamp, _: &[u8], outgoing: &mut Outgoing) {
        self.readers[queue.0].run_job("purchase", stamp, &self.cart, outgoing);
    }
}

impl Reader {
    /// A job's id is a UUID made of the mark, the time and the sequence.
    fn run_job(&self, kind: &str, stamp: Stamp, request: &str, outgoing: &mut Outgoing) {
        let (mark, Sequence(sequence), time) = (self.mark, stamp.sequence, stamp.sent_at_nanos);
        let [high, middle, low] = [32, 16, 0].map(|shift| (time >> shift) as u16);
        let job = format!("/api/{kind}/v4/{mark:08x}-{high:04x}-{middle:04x}-{low:04x}-{sequence:012x}");
        let tap = format!(r#"{{"tagNr":"{mark:014X}","tapId":"{sequence}"}}"#);
        call(outgoing, &format!("POST {job}/async"), &self.till_headers, request);
        call(outgoing, "PUT /api/reader/v4/tag", &self.own_headers, &tap);
        call(outgoing, &format!("GET {job}/status"), &self.till_headers, "");
    }
}

fn call(outgoing: &mut Outgoing, line: &str, headers: &str, body: &str) {
    let mut digits = itoa::Buffer::new();
    let parts =
        [line, " HTTP/1.1\r\n", headers, "Content-Length: ", digits.format(body.len()), "\r\n\r\n", body];
    outgoing.message(&parts.map(str::as_bytes));
}

/// The body and the length of the first response, which must be a success.
fn response(input: &[u8]) -> Result<Option<(&[u8], usize)>> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut head = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(start) = head.parse(input).context("the answer is not HTTP")? else {
        return Ok(None);
    };
    let status = head.code.unwrap_or_default();
    let length: usize = match head.headers.iter().find(|it| it.name.eq_ignore_ascii_case("content-length")) {
        Some(header) => str::from_utf8(header.value)?.parse().context("a Content-Length is not a number")?,
        None if status == 204 => 0,
        None => bail!("an answer with status {status} has no Content-Length"),
    };
    let Some(body) = input[start..].get(..length) else { return Ok(None) };
    ensure!(
        (200..300).contains(&status),
        "the broker answered {status}: {:.300}",
        String::from_utf8_lossy(body)
    );
    Ok(Some((body, start + length)))
}

fn read(body: &[u8]) -> Result<Event<'static>> {
    #[derive(Deserialize)]
    struct Answer<'a> {
        #[serde(borrow)]
        data: Data<'a>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Data<'a> {
        status_url: Option<&'a str>,
        job_id: Option<&'a str>,
        status: Option<&'a str>,
        result: Option<Tag<'a>>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Tag<'a> {
        total_credits: &'a str,
    }
    if body.is_empty() {
        return Ok(Event::Other);
    }
    let stamp = |id| stamp_of(id).ok_or_else(|| json::unexpected(body));
    Ok(match json::parse::<Answer>(body)?.data {
        Data { status_url: Some(url), .. } => {
            Event::Receipt(stamp(url.rsplit('/').nth(1).unwrap_or(url))?.sequence)
        }
        Data { job_id: Some(id), status: Some("Success"), result: Some(tag), .. } => {
            let stamp = stamp(id)?;
            let balance = OPENING_BALANCE as f64 - (stamp.sequence.0 + 1) as f64;
            Event::Outcome((tag.total_credits.parse() == Ok(balance)).then_some(stamp))
        }
        Data { job_id: Some(_), .. } => Event::Outcome(None),
        _ => Event::Finished,
    })
}

fn stamp_of(job_id: &str) -> Option<Stamp> {
    let bits = u128::from_str_radix(&job_id.replace('-', ""), 16).ok()?;
    let field = |shift: u32| (bits >> shift) as u64 & ((1 << 48) - 1);
    Some(Stamp { sequence: Sequence(field(0)), sent_at_nanos: field(48) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn third_sale(status: &str, balance: u64) -> Event<'static> {
        let (id, tag) =
            ("00000001-0000-0000-0009-000000000002", json!({ "totalCredits": balance.to_string() }));
        read(json!({ "data": { "jobId": id, "status": status, "result": tag } }).to_string().as_bytes())
            .unwrap()
    }

    #[test]
    fn a_sale_counts_only_if_it_succeeded_and_every_sale_was_charged_once() {
        let stamp = Stamp { sequence: Sequence(2), sent_at_nanos: 9 };
        assert_eq!(third_sale("Success", OPENING_BALANCE - 3), Event::Outcome(Some(stamp)));
        assert_eq!(third_sale("Success", OPENING_BALANCE - 4), Event::Outcome(None));
        assert_eq!(third_sale("Success", OPENING_BALANCE - 2), Event::Outcome(None));
        assert_eq!(third_sale("Pending", OPENING_BALANCE - 3), Event::Outcome(None));
    }
}
