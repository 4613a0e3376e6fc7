//! A till's WebSocket. Calls, their deadlines and their outcomes are the shard's.

use serde_json::json;
use serde_json::value::RawValue;

use super::Direction;
use super::login::{self, CONFLICT, UNAUTHORIZED};
use super::messages::{
    self, Error, Incoming, Invocation, MAX_UUID_BYTES, Returned, TIME_LIMIT_EXPIRED, string,
};
use crate::burst::Burst;
use crate::context::Context;
use crate::dialect::{Dialect, TOO_LARGE};
use crate::host::Limits;
use crate::json;
use crate::mailbox::Mailbox;
use crate::model::{
    ANSWER_KIND, Answer, Client, Command, Feed, Frame, Message, Outcome, POS_INBOX, Publication, Refusal,
    Restaurant, SubscriptionNumber, TIMEOUT_KIND, Terms, Tick, Verdict,
};
use crate::session::{Ending, Mark};
use crate::stomp::stored_headers;
use crate::websocket::{CloseCode, Opcode};

/// The `kind` of a mailbox's message that awaits an answer. Its label is the uuid.
pub(super) const CALL_KIND: &str = "call";
const REQUEST: &str = "method-call-request";
const RESPONSE: &str = "method-call-response";
const MAX_AUTH_BYTES: usize = 16 * 1024;

#[derive(Default)]
pub(super) struct Pos {
    opened_at: Tick,
    till: Option<Till>,
}

struct Till {
    restaurant: Restaurant,
    mailbox: Mailbox,
    expected: Burst<Expected>,
    /// When the till was last sent a message, and last asked for a sign of life, under which uuid.
    spoke_at: Tick,
    probed_at: Tick,
    probe: String,
}

enum Expected {
    Connect,
    Nothing,
    /// This is logged, and may now be sent.
    Say(Vec<u8>),
    /// The till's call or answer under this uuid.
    About(String),
}

impl Dialect for Pos {
    fn name(&self) -> &'static str {
        "pos"
    }

    fn open(&mut self, cx: &mut Context<'_>) {
        self.opened_at = cx.host.now();
    }

    fn handle_message(&mut self, cx: &mut Context<'_>, _: Opcode, bytes: &[u8]) {
        if let Some(till) = &mut self.till {
            return till.read(cx, bytes);
        }
        let restaurant = match login::authorize(cx, bytes) {
            Ok(restaurant) => restaurant,
            Err(error) => return refuse(cx, error),
        };
        let (mailbox, now) = (Mailbox::own(cx, Client::Pos), cx.host.now());
        mailbox.take_seat(
            cx,
            Some(Frame { name: "auth-response", label: "", payload: &messages::auth_response(None) }),
        );
        let expected = Burst::of(Expected::Connect);
        self.till =
            Some(Till { restaurant, mailbox, expected, spoke_at: now, probed_at: now, probe: String::new() });
    }

    fn handle_outcome(&mut self, cx: &mut Context<'_>, outcome: &Outcome) {
        self.till.as_mut().expect("only a till asks").handle_outcome(cx, outcome);
    }

    fn handle_delivery(&mut self, cx: &mut Context<'_>, to: SubscriptionNumber, message: &Message<'_>) {
        self.till.as_mut().expect("only a till subscribes").deliver(cx, to, message);
    }

    fn handle_written(&mut self, cx: &mut Context<'_>, mark: Mark) {
        if let Some(till) = self.till.as_ref().filter(|_| mark.settles) {
            cx.settle(mark.id, Verdict::Written, till.mailbox.scope());
        }
    }

    fn handle_registry_change(&mut self, cx: &mut Context<'_>) {
        if let Some(ending) = login::obstacle(cx, self.till.as_ref().map(|till| &till.restaurant)) {
            cx.end(ending);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let now = cx.host.now();
        match &mut self.till {
            None => refuse(
                cx,
                Error {
                    message: "No auth-request came in time (auth_timeout_seconds)",
                    ..TIME_LIMIT_EXPIRED
                },
            ),
            Some(_) if now >= cx.session.heard_at + cx.host.limits().pos_read_timeout => {
                cx.end(Ending::by_client(CloseCode::GOING_AWAY, "the till stopped answering"));
            }
            Some(till) => {
                (till.probe, till.probed_at) = (cx.random_uuid(), now);
                till.say(
                    cx,
                    None,
                    (REQUEST, &till.probe.clone()),
                    messages::request(Some(&till.probe), "noop", [(); 0]),
                );
            }
        }
    }

    fn is_busy(&self) -> bool {
        self.till.as_ref().is_some_and(|till| matches!(till.expected.front(), Some(Expected::Connect)))
    }

    /// Quiet in either direction brings a `noop`: a till reconnects when it hears nothing.
    fn deadline(&self, cx: &Context<'_>) -> Tick {
        let (limits, heard_at) = (cx.host.limits(), cx.session.heard_at);
        match &self.till {
            None => self.opened_at + limits.auth_timeout,
            Some(_) if self.is_busy() => Tick::NEVER,
            Some(till) => (till.spoke_at.min(heard_at).max(till.probed_at) + limits.pos_keepalive)
                .min(heard_at + limits.pos_read_timeout),
        }
    }

    fn max_message_bytes(&self, limits: &Limits) -> (usize, &'static str) {
        match self.till {
            Some(_) => (limits.max_message_bytes, TOO_LARGE),
            None => (MAX_AUTH_BYTES, "the message is too large for an auth-request"),
        }
    }

    fn eviction_code(&self) -> CloseCode {
        CONFLICT
    }

    fn explain(&self, _: &Context<'_>, ending: Ending) -> Ending {
        let error = Error::bad_payload("The message is too large");
        match (ending.code, &self.till) {
            (CloseCode::TOO_BIG, Some(_)) => ending.saying(REQUEST, messages::complaint(error, None)),
            (CloseCode::TOO_BIG, None) => {
                ending.saying("auth-response", messages::auth_response(Some(error)))
            }
            _ => ending,
        }
    }
}

impl Till {
    fn read(&mut self, cx: &mut Context<'_>, bytes: &[u8]) {
        let Ok(message) = json::object::<Incoming<'_>>(bytes) else {
            return self.complain(cx, Error::bad_payload("The message is not a JSON object"), None);
        };
        let uuid = string(message.uuid).filter(|uuid| uuid.len() <= MAX_UUID_BYTES);
        // Some tills put their key into every message.
        let without_key = message.api_key.and_then(|_| json::without_member(bytes, "apiKey"));
        let (uuid, bytes) = (uuid.as_deref(), without_key.as_deref().unwrap_or(json::without_mark(bytes)));
        let error = match (string(message.r#type).as_deref(), uuid) {
            _ if json::is_deeper(bytes, cx.host.limits().max_json_depth) => {
                Error::bad_payload(json::TOO_DEEP)
            }
            (Some("auth-request"), _) => {
                Error { message: "This connection is already authorized", code: "ALREADY_AUTHORIZED" }
            }
            (Some(REQUEST), None) if message.uuid.is_some() => {
                Error::bad_parameter("The uuid must be a string or null")
            }
            (Some(REQUEST), _) => return self.call(cx, &message, uuid, bytes),
            (Some(RESPONSE), Some(uuid)) => return self.answer(cx, uuid, bytes),
            // A till need not answer a call with a null uuid, and may.
            (Some(RESPONSE), None) if message.uuid.is_none() => {
                return self.note(cx, Frame { name: RESPONSE, label: "", payload: bytes });
            }
            (Some(RESPONSE), None) => Error::bad_parameter("The uuid must be a string"),
            _ => Error::bad_payload("The type is unknown"),
        };
        self.complain(cx, error, uuid);
    }

    fn call(&mut self, cx: &mut Context<'_>, message: &Incoming<'_>, uuid: Option<&str>, bytes: &[u8]) {
        let Some(method) = string(message.method) else {
            return self.complain(cx, Error::bad_payload("A call needs a method"), uuid);
        };
        let own = match &*method {
            name if !messages::is_method(name) => {
                Err(Error { message: "No method has such a name", code: "NO_SUCH_METHOD" })
            }
            _ if !messages::are_arguments(message.args) => {
                Err(Error::bad_parameter("The args must be an array"))
            }
            "noop" => Ok(json!(null)),
            "whoAmI" => Ok(
                json!([{ "id": cx.identity().principal.as_str(), "name": login::own_restaurant(cx).map(|it| &it.name) }]),
            ),
            _ => return self.forward(cx, (&method, message.args.map_or("[]", RawValue::get)), uuid, bytes),
        };
        let heard = Frame { name: REQUEST, label: uuid.unwrap_or_default(), payload: bytes };
        match (uuid, own) {
            (None, Ok(_)) => self.note(cx, heard),
            (None, Err(error)) => self.complain(cx, error, None),
            (Some(uuid), own) => {
                let response = messages::response((uuid, &method), own.as_ref().ok(), own.as_ref().err());
                self.say(cx, Some(heard), (RESPONSE, uuid), response);
            }
        }
    }

    /// Hands a call to the backend. Its outcome comes through the mailbox, and so on any connection.
    fn forward(
        &mut self,
        cx: &mut Context<'_>,
        (method, args): (&str, &str),
        uuid: Option<&str>,
        body: &[u8],
    ) {
        let (timeout, label) = (cx.host.limits().pos_reply_timeout, uuid.unwrap_or_default());
        let message = Publication {
            address: POS_INBOX,
            kind: REQUEST,
            label,
            body,
            ttl: uuid.map(|_| timeout),
            ..Publication::default()
        };
        let command = uuid.map_or(Command::Publish(message), |uuid| {
            let (key, reply_to) = (
                Direction::FromTill.key(cx, &self.mailbox, uuid),
                Some((
                    self.mailbox.text.as_str(),
                    cx.host.fingerprint(&[method.as_bytes(), args.as_bytes()]),
                )),
            );
            Command::Call {
                message,
                terms: Terms { key, method, timeout, resends: true, reply_to },
                watch: None,
            }
        });
        cx.ask(self.mailbox.shard, command, None);
        self.expected.push_back(Expected::About(label.to_owned()));
    }

    fn answer(&mut self, cx: &mut Context<'_>, uuid: &str, body: &[u8]) {
        if !self.probe.is_empty() && uuid == self.probe {
            return self.note(cx, Frame { name: RESPONSE, label: uuid, payload: body });
        }
        if json::object::<Returned<'_>>(body).is_err() {
            return self.complain(cx, Error::bad_payload("A field is repeated"), Some(uuid));
        }
        let (key, marked) = (Direction::ToTill.key(cx, &self.mailbox, uuid), json::marked_late(body));
        let idempotency = Some(cx.host.fingerprint(&[b"late", &key.0, body]));
        let late = Publication {
            address: POS_INBOX,
            kind: RESPONSE,
            label: uuid,
            body: &marked,
            idempotency,
            ..Publication::default()
        };
        let answer = Answer {
            key,
            address: &self.mailbox.text,
            body,
            on_time: Vec::new(),
            late: vec![late],
            unknown: Vec::new(),
        };
        cx.ask(self.mailbox.shard, Command::Answer(answer), None);
        self.expected.push_back(Expected::About(uuid.to_owned()));
    }

    fn handle_outcome(&mut self, cx: &mut Context<'_>, outcome: &Outcome) {
        match (
            self.expected.pop_front().expect("each command that is asked has its entry"),
            outcome.refusal(),
        ) {
            (Expected::Say(bytes), _) => self.send(cx, &bytes),
            _ if cx.is_ending() => {}
            (Expected::About(uuid), Some(refusal @ (Refusal::NoSuchCall | Refusal::CallInUse))) => {
                let text = if refusal == Refusal::NoSuchCall {
                    "No call has this uuid"
                } else {
                    "Another call is open under this uuid"
                };
                self.say(
                    cx,
                    None,
                    (REQUEST, ""),
                    messages::complaint(Error::bad_parameter(text), Some(&uuid)),
                );
            }
            (_, Some(refusal)) => cx.end(Ending::by_broker(CloseCode::TRY_LATER, refusal.to_string())),
            (Expected::Connect, None) => {
                self.send(cx, &messages::auth_response(None));
                let (subscription, feed) =
                    (cx.session.next_subscription(), Feed::Push { prefetch: cx.host.limits().prefetch });
                cx.ask(
                    self.mailbox.shard,
                    Command::Subscribe { subscription, address: &self.mailbox.text, label: "", feed },
                    None,
                );
                self.expected.push_back(Expected::Nothing);
            }
            (Expected::Nothing | Expected::About(_), None) => {}
        }
    }

    fn deliver(&mut self, cx: &mut Context<'_>, to: SubscriptionNumber, message: &Message<'_>) {
        let is_call = message.kind == CALL_KIND;
        let method = || stored_headers(message.head).next().unwrap_or_default().1;
        match message.kind {
            // The deadline passed while the delivery was being logged.
            CALL_KIND if cx.host.wall() > message.expires_at => {}
            TIMEOUT_KIND => {
                self.send(cx, &messages::response((message.label, &method()), (), TIME_LIMIT_EXPIRED))
            }
            ANSWER_KIND => {
                let Returned { result, error } = json::object(message.body).unwrap_or_default();
                self.send(cx, &messages::response((message.label, &method()), result, error));
            }
            _ => {
                let Some(Invocation { method, args }) = Invocation::read(message.body) else {
                    return cx.settle(message.id, Verdict::Discard, self.mailbox.scope());
                };
                let uuid = is_call.then_some(message.label);
                let head = |out: &mut Vec<u8>| messages::push_request_head(out, uuid, &method);
                self.spoke_at = cx.host.now();
                cx.wire.send_parts(
                    Opcode::Text,
                    (70, head),
                    [args.map_or("[]", RawValue::get).as_bytes(), b"}"],
                );
            }
        }
        cx.mark(to, message, !is_call);
    }

    /// What could not be used may hold the API key, so the log gets only our answer to it.
    fn complain(&mut self, cx: &mut Context<'_>, error: Error, uuid: Option<&str>) {
        self.say(
            cx,
            Some(Frame::new("invalid", uuid.unwrap_or_default())),
            (REQUEST, ""),
            messages::complaint(error, uuid),
        );
    }

    fn note(&mut self, cx: &mut Context<'_>, heard: Frame<'_>) {
        cx.ask(self.mailbox.shard, Command::Note(Some(heard)), None);
        self.expected.push_back(Expected::Nothing);
    }

    /// Logs a message of the broker's own, and then sends it.
    fn say(
        &mut self,
        cx: &mut Context<'_>,
        heard: Option<Frame<'_>>,
        (name, label): (&str, &str),
        bytes: Vec<u8>,
    ) {
        cx.ask(self.mailbox.shard, Command::Note(heard), Some(Frame { name, label, payload: &bytes }));
        self.expected.push_back(Expected::Say(bytes));
    }

    fn send(&mut self, cx: &mut Context<'_>, bytes: &[u8]) {
        self.spoke_at = cx.host.now();
        cx.wire.send(Opcode::Text, bytes);
    }
}

fn refuse(cx: &mut Context<'_>, error: Error) {
    cx.reject(error.message);
    let error = if cx.is_barred() { Error::unauthorized(crate::login::BARRED) } else { error };
    cx.end(
        Ending::by_client(UNAUTHORIZED, error.message)
            .saying("auth-response", messages::auth_response(Some(error))),
    );
}
