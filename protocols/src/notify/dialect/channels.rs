//! A browser's subscriptions. Its frames are handled one at a time, each at the pace of its tenant.

use std::time::Duration;

use hashbrown::HashMap;
use serde_json::json;

use super::error;
use crate::burst::Burst;
use crate::context::Context;
use crate::json;
use crate::model::{Command, Frame, Message, MessageId, Outcome, SubscriptionNumber, Tick, WINDOW_BYTES};
use crate::notify::{address_of, notification};
use crate::session::Ending;
use crate::websocket::{CloseCode, Opcode};

/// After this many different channels, a connection's `lastMessageId` replays no more.
const MAX_REPLAYED_CHANNELS: usize = 1000;
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Channels {
    subscriptions: HashMap<String, SubscriptionNumber>,
    /// The outer `None` says that none was given, and the inner that it is no id of ours.
    last_message_id: Option<Option<MessageId>>,
    /// A channel is replayed once: a second time would repeat what came live in between. With each is
    /// whether its subscription has had all since `lastMessageId`.
    replayed: HashMap<String, bool>,
    expected: Burst<Expected>,
    job: Option<Box<Job>>,
    next_warning: Tick,
}

/// A frame's type and channel, or `None` for one that cannot be read.
type Wish = Option<(String, Option<String>)>;

/// The frame in hand.
enum Job {
    Paced(Wish),
    Delayed(Wish, Tick),
    /// What comes for the subscription waits here, so that the replay goes before what is live.
    Subscribing {
        channel: String,
        number: SubscriptionNumber,
        early: Vec<(MessageId, Vec<u8>)>,
        bytes: usize,
    },
    /// A replay is on the wire, and the next must not pile on top of it.
    Writing,
}

enum Expected {
    Nothing,
    Job,
    Say(Vec<u8>),
}

impl Channels {
    pub fn new(last_message_id: Option<Option<MessageId>>) -> Self {
        let (subscriptions, replayed, expected) = (HashMap::new(), HashMap::new(), Burst::default());
        Self { subscriptions, last_message_id, replayed, expected, job: None, next_warning: Tick::default() }
    }

    pub fn is_busy(&self) -> bool {
        self.job.is_some()
    }

    pub fn deadline(&self) -> Tick {
        if let Some(Job::Delayed(_, until)) = self.job.as_deref() { *until } else { Tick::NEVER }
    }

    pub fn handle_frame(&mut self, cx: &mut Context<'_>, wish: Wish) {
        self.start(
            cx,
            Command::Pace { connections: cx.host.limits().notify_max_connections as u32 },
            None,
            Job::Paced(wish),
        );
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let is_due = cx.host.now() >= self.deadline();
        if let Some(Job::Delayed(wish, _)) = self.job.take_if(|_| is_due).map(|job| *job) {
            self.grant(cx, wish);
        }
    }

    pub fn resume(&mut self, cx: &Context<'_>) {
        self.job.take_if(|job| {
            matches!(**job, Job::Writing) && cx.wire.unwritten().len() < WINDOW_BYTES as usize
        });
    }

    pub fn handle_outcome(&mut self, cx: &mut Context<'_>, outcome: &Outcome) {
        match (
            self.expected.pop_front().expect("each command that is asked has its entry"),
            outcome.refusal(),
        ) {
            _ if cx.is_ending() => {}
            (_, Some(refusal)) => cx.end(Ending::by_broker(CloseCode::TRY_LATER, refusal.to_string())),
            (Expected::Nothing, None) => {}
            (Expected::Say(bytes), None) => cx.wire.send(Opcode::Text, &bytes),
            (Expected::Job, None) => match self.job.take().map(|job| *job) {
                Some(Job::Paced(wish)) if outcome.count() == 0 => self.grant(cx, wish),
                Some(Job::Paced(wish)) => self.delay(cx, wish, Duration::from_millis(outcome.count())),
                Some(Job::Subscribing { channel, mut early, .. }) => {
                    self.replayed.entry_ref(&channel).and_modify(|is_whole| *is_whole = outcome.count() > 0);
                    cx.wire.send(Opcode::Text, &self.confirmation(&channel));
                    early.sort_by_key(|(id, _)| *id);
                    early.iter().for_each(|(_, bytes)| cx.wire.send(Opcode::Text, bytes));
                    self.job = Some(Box::new(Job::Writing));
                }
                _ => {}
            },
        }
    }

    pub fn deliver(&mut self, cx: &mut Context<'_>, to: SubscriptionNumber, message: &Message<'_>) {
        let mut behind = cx.wire.unwritten().len();
        match self.job.as_deref_mut() {
            Some(Job::Subscribing { number, early, bytes, .. }) if *number == to => {
                *bytes += message.weight as usize;
                behind += *bytes;
                early.push((message.id, notification(message)));
            }
            _ if self.subscriptions.get(message.address) == Some(&to) => {
                match message.memo {
                    Some(memo) => {
                        cx.wire.send(Opcode::Text, memo.notification.get_or_init(|| notification(message)))
                    }
                    None => cx.wire.send(Opcode::Text, &notification(message)),
                }
                cx.mark(to, message, false);
            }
            _ => {}
        }
        if behind > cx.host.limits().max_unwritten_bytes {
            cx.end(Ending::by_client(
                CloseCode::POLICY,
                "the client reads too slowly for its channels (stomp.max_unread_bytes)",
            ));
        }
    }

    pub fn note(&mut self, cx: &mut Context<'_>, name: &str) {
        cx.ask(cx.home(), Command::Note(Some(Frame::new(name, ""))), None);
        self.expected.push_back(Expected::Nothing);
    }

    /// Logs a message of the broker's own, and then sends it.
    pub fn say(&mut self, cx: &mut Context<'_>, heard: Option<&str>, name: &str, bytes: Vec<u8>) {
        let payload = if name == "error" { &bytes[..] } else { &[] };
        cx.ask(
            cx.home(),
            Command::Note(heard.map(|name| Frame::new(name, ""))),
            Some(Frame { name, label: "", payload }),
        );
        self.expected.push_back(Expected::Say(bytes));
    }

    fn start(&mut self, cx: &mut Context<'_>, command: Command<'_>, reply: Option<Frame<'_>>, job: Job) {
        cx.ask(cx.home(), command, reply);
        self.expected.push_back(Expected::Job);
        self.job = Some(Box::new(job));
    }

    fn delay(&mut self, cx: &mut Context<'_>, wish: Wish, wait: Duration) {
        let now = cx.host.now();
        if now >= self.next_warning {
            self.next_warning = now + WARNING_INTERVAL;
            self.say(cx, None, "error", json::to_vec(&json!({ "type": "error", "code": "RATE_LIMITED" })));
        }
        self.job = Some(Box::new(Job::Delayed(wish, now + wait)));
    }

    fn grant(&mut self, cx: &mut Context<'_>, wish: Wish) {
        let (kind, channel) = wish.unwrap_or_default();
        let address = channel.as_deref().and_then(|channel| address_of(channel).ok());
        let (code, text) = match (&*kind, channel.zip(address)) {
            ("subscribe", Some((channel, address))) if self.subscriptions.contains_key(&address) => {
                return self.say(cx, Some("subscribe"), "subscribe_ok", self.confirmation(&channel));
            }
            ("subscribe", Some(_))
                if self.subscriptions.len() >= cx.host.limits().notify_max_subscriptions =>
            {
                (
                    "SUBSCRIPTION_LIMIT",
                    "This connection has too many subscriptions (notify.max_subscriptions)",
                )
            }
            ("subscribe", Some((channel, address))) => return self.subscribe(cx, channel, address),
            ("unsubscribe", Some((_, address))) => {
                let Some(subscription) = self.subscriptions.remove(&address) else {
                    return self.note(cx, "unsubscribe");
                };
                return cx.tell(cx.home(), Command::Unsubscribe { subscription });
            }
            ("ping", _) => {
                return self.say(cx, Some("ping"), "pong", json::to_vec(&json!({ "type": "pong" })));
            }
            ("subscribe" | "unsubscribe", None) => {
                ("INVALID_CHANNEL", "A channel has 1 to 241 bytes, and no control character")
            }
            ("auth", _) => ("ALREADY_AUTHENTICATED", "Connect again to use another token"),
            _ => ("INVALID_MESSAGE", "A message is a JSON object with a known type"),
        };
        self.say(cx, Some("invalid"), "error", error(code, text));
    }

    fn subscribe(&mut self, cx: &mut Context<'_>, channel: String, address: String) {
        let may_replay = self.replayed.len() < MAX_REPLAYED_CHANNELS;
        let after = self
            .last_message_id
            .flatten()
            .filter(|_| may_replay && self.replayed.insert(channel.clone(), false).is_none());
        let number = cx.session.next_subscription();
        let job = Job::Subscribing { channel, number, early: Vec::new(), bytes: 0 };
        self.start(
            cx,
            Command::Follow { subscription: number, address: &address, after },
            Some(Frame::new("subscribe_ok", "")),
            job,
        );
        self.subscriptions.insert(address, number);
    }

    fn confirmation(&self, channel: &str) -> Vec<u8> {
        let mut answer = json!({ "type": "subscribe_ok", "channel": channel });
        if self.last_message_id.is_some() {
            answer["recovered"] = (self.replayed.get(channel) == Some(&true)).into();
        }
        json::to_vec(&answer)
    }
}
