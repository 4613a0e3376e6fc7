//! A browser's WebSocket: its authentication, its heartbeat and its end. `Channels` has the rest.

mod channels;
mod heartbeat;

use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use self::channels::Channels;
use self::heartbeat::{Beat, Heartbeat};
use super::home;
use super::token::{self, Doubt, EXPIRED, Pass};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::host::Limits;
use crate::json;
use crate::model::{Frame, Message, MessageId, Outcome, SubscriptionNumber, Tick, Timestamp};
use crate::session::Ending;
use crate::websocket::{CloseCode, Opcode};

const UNAUTHORIZED: CloseCode = CloseCode(4401);
const TIMED_OUT: CloseCode = CloseCode(4408);

#[derive(Default)]
pub(super) enum Notify {
    #[default]
    New,
    Anonymous {
        since: Tick,
    },
    AwaitingKeys(Auth),
    Connecting(Box<Browser>),
    Open(Box<Browser>),
}

pub(super) struct Auth {
    token: String,
    last_message_id: Option<Option<MessageId>>,
}

pub(super) struct Browser {
    /// Kept to check it again when the tenant's keys change.
    token: String,
    key_url: Option<String>,
    expires_at: Timestamp,
    heartbeat: Heartbeat,
    channels: Channels,
}

/// Any frame from a browser. Its type decides which fields count.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Incoming<'a> {
    r#type: String,
    token: Option<String>,
    #[serde(borrow)]
    last_message_id: Option<&'a RawValue>,
    channel: Option<String>,
}

impl Notify {
    fn authenticate(&mut self, cx: &mut Context<'_>, auth: Auth, has_fetched: bool) {
        match token::verify(cx, &auth.token, has_fetched) {
            Err(Doubt::Refused(reason)) => refuse(cx, reason),
            Err(Doubt::NeedsKeys(url)) => {
                cx.host.fetch_keys(&url);
                *self = Self::AwaitingKeys(auth);
            }
            Ok(Pass { identity, expires_at, key_url }) => {
                cx.identify(identity);
                let (home, quota) = (home(cx), cx.host.limits().notify_max_connections);
                cx.connect_within(home, quota, Some(Frame::new("auth_ok", "")));
                let (heartbeat, channels) = (Heartbeat::new(cx), Channels::new(auth.last_message_id));
                *self = Self::Connecting(Box::new(Browser {
                    token: auth.token,
                    key_url,
                    expires_at,
                    heartbeat,
                    channels,
                }));
            }
        }
    }
}

impl Dialect for Notify {
    fn name(&self) -> &'static str {
        "notify"
    }

    fn open(&mut self, cx: &mut Context<'_>) {
        *self = Self::Anonymous { since: cx.host.now() };
    }

    fn handle_message(&mut self, cx: &mut Context<'_>, _: Opcode, bytes: &[u8]) {
        match (&mut *self, json::object::<Incoming<'_>>(bytes).ok()) {
            (Self::Open(browser), Some(Incoming { r#type, .. })) if r#type == "pong" => {
                // No rate holds pongs back, so one that answers nothing must not grow the log.
                if browser.heartbeat.handle_pong() {
                    browser.channels.note(cx, "pong");
                }
            }
            (Self::Open(browser), frame) => {
                browser.channels.handle_frame(cx, frame.map(|frame| (frame.r#type, frame.channel)))
            }
            (_, Some(Incoming { r#type, token: Some(token), last_message_id, .. })) if r#type == "auth" => {
                let last_message_id =
                    last_message_id.map(|id| json::scalar(id).and_then(|id| MessageId::parse(&id)));
                self.authenticate(cx, Auth { token, last_message_id }, false);
            }
            _ => refuse(cx, "the first message must be auth, with a token"),
        }
    }

    fn handle_keys(&mut self, cx: &mut Context<'_>) {
        match std::mem::take(self) {
            Self::AwaitingKeys(auth) => self.authenticate(cx, auth, true),
            other => *self = other,
        }
    }

    fn handle_outcome(&mut self, cx: &mut Context<'_>, outcome: &Outcome) {
        *self = match (std::mem::take(self), outcome.refusal()) {
            (Self::Connecting(_), Some(refusal)) => {
                let reason = refusal.to_string();
                cx.end_instead(
                    Ending::by_broker(CloseCode::TRY_LATER, reason.clone())
                        .saying("error", error("CONNECTION_LIMIT", &reason)),
                );
                Self::New
            }
            (Self::Connecting(browser), None) => {
                let (user, tenant) = (cx.identity().principal.as_str(), cx.identity().tenant_name.as_str());
                let welcome = json::to_vec(&json!({ "type": "auth_ok", "userId": user, "tenantId": tenant }));
                cx.wire.send(Opcode::Text, &welcome);
                Self::Open(browser)
            }
            (Self::Open(mut browser), _) => {
                browser.check_expiry(cx);
                browser.channels.handle_outcome(cx, outcome);
                Self::Open(browser)
            }
            (other, _) => other,
        };
    }

    fn handle_delivery(&mut self, cx: &mut Context<'_>, to: SubscriptionNumber, message: &Message<'_>) {
        if let Self::Open(browser) = self
            && browser.check_expiry(cx)
        {
            browser.channels.deliver(cx, to, message);
        }
    }

    /// A key that was fetched and has since been rotated out ends no session.
    fn handle_registry_change(&mut self, cx: &mut Context<'_>) {
        let (Self::Connecting(browser) | Self::Open(browser)) = self else { return };
        let is_good = match token::verify(cx, &browser.token, false) {
            Ok(pass) => pass.identity.tenant == cx.identity().tenant,
            Err(Doubt::NeedsKeys(url)) => browser.key_url == Some(url),
            Err(Doubt::Refused(reason)) => reason == EXPIRED,
        };
        if browser.check_expiry(cx) && !is_good {
            cx.end(unauthorized("the token was revoked"));
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let Self::Open(browser) = self else {
            return refuse(cx, "no auth came in time (auth_timeout_seconds)");
        };
        if browser.check_expiry(cx) {
            browser.channels.handle_timeout(cx);
            match browser.heartbeat.poll(cx, browser.channels.is_busy()) {
                Some(Beat::Ping) => {
                    browser.channels.say(cx, None, "ping", json::to_vec(&json!({ "type": "ping" })))
                }
                Some(Beat::Dead) => cx.end(Ending::by_client(TIMED_OUT, "two pings went unanswered")),
                None => {}
            }
        }
    }

    fn resume(&mut self, cx: &mut Context<'_>) {
        if let Self::Open(browser) = self {
            browser.channels.resume(cx);
        }
    }

    fn is_busy(&self) -> bool {
        match self {
            Self::New | Self::Anonymous { .. } => false,
            Self::AwaitingKeys(_) | Self::Connecting(_) => true,
            Self::Open(browser) => browser.channels.is_busy(),
        }
    }

    fn deadline(&self, cx: &Context<'_>) -> Tick {
        match self {
            Self::Anonymous { since } => *since + cx.host.limits().auth_timeout,
            Self::Open(browser) => {
                let left = Duration::from_millis(
                    browser.expires_at.0.saturating_sub(cx.host.wall().0).div_ceil(1000),
                );
                (cx.host.now() + left).min(browser.heartbeat.deadline()).min(browser.channels.deadline())
            }
            _ => Tick::NEVER,
        }
    }

    fn max_message_bytes(&self, limits: &Limits) -> (usize, &'static str) {
        (limits.notify_max_message_bytes, "the message is too large (notify.max_message_bytes)")
    }

    /// This protocol closes with 1000 for a shutdown.
    fn explain(&self, _: &Context<'_>, ending: Ending) -> Ending {
        match ending.code {
            CloseCode::GOING_AWAY => Ending { code: CloseCode::NORMAL, ..ending },
            CloseCode::TOO_BIG => {
                ending.saying("error", error("MESSAGE_TOO_LARGE", "The message is too large"))
            }
            _ => ending,
        }
    }
}

impl Browser {
    /// Ends the connection if its token has ended, and says whether it goes on.
    fn check_expiry(&self, cx: &mut Context<'_>) -> bool {
        if cx.host.wall() >= self.expires_at {
            cx.end(
                Ending::by_broker(UNAUTHORIZED, EXPIRED)
                    .saying("error", error("TOKEN_EXPIRED", "Access token expired")),
            );
        }
        !cx.is_ending()
    }
}

fn error(code: &str, message: &str) -> Vec<u8> {
    json::to_vec(&json!({ "type": "error", "code": code, "message": message }))
}

fn unauthorized(reason: &'static str) -> Ending {
    Ending::by_client(UNAUTHORIZED, reason).saying("error", error("4401", "Authentication failed"))
}

fn refuse(cx: &mut Context<'_>, reason: &'static str) {
    cx.reject(reason);
    cx.end(unauthorized(reason));
}
