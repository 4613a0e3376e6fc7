//! What the clients were promised, held against what they see later and against the log's replay.
//!
//! It uses nothing of the broker's. A message is known by a token in its body, and the log as JSON lines.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde_json::Value;

/// Messages from one sender to one receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stream {
    Queue(u8),
    ToDevice,
    FromDevice,
    ToTerminal,
    /// A terminal's transactions have no order.
    FromTerminal,
    /// Notifications are not acked.
    ToBrowser,
    /// A call runs at most once, and may time out.
    ToTill,
}

pub const STREAMS: [Stream; 9] = {
    use Stream::*;
    [Queue(0), Queue(1), Queue(2), ToDevice, FromDevice, ToTerminal, FromTerminal, ToBrowser, ToTill]
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Token(pub Stream, pub u32);

#[derive(Default)]
pub struct Checker {
    facts: BTreeMap<Token, Facts>,
    counts: BTreeMap<Stream, u32>,
    /// The latest message of each stream that came as a first attempt.
    first_attempts: BTreeMap<Stream, u32>,
}

#[derive(Default)]
pub struct Facts {
    pub sends: u32,
    pub id: Option<String>,
    /// By a receipt or a delivery.
    pub is_confirmed: bool,
    pub deliveries: usize,
    is_ack_sent: bool,
    pub is_ack_confirmed: bool,
    /// The broker has said that this call never runs.
    is_called_off: bool,
    pub erasure: Erasure,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Erasure {
    #[default]
    NotAsked,
    Asked,
    Done,
}

#[derive(Default)]
struct Logged {
    id: String,
    sent: usize,
    is_acked: bool,
}

impl Token {
    /// Finds one in a body.
    pub fn find(text: &str) -> Option<Self> {
        Self::parse(text.split_once("<<")?.1.split_once(">>")?.0)
    }

    pub fn parse(label: &str) -> Option<Self> {
        let (stream, number) = label.split_once('.')?;
        Some(Self(STREAMS[stream.parse::<usize>().ok()?], number.parse().ok()?))
    }

    /// For receipts and keys, which an erasure leaves in the log.
    pub fn label(self) -> String {
        format!("{}.{}", STREAMS.iter().position(|&stream| stream == self.0).unwrap(), self.1)
    }
}

impl fmt::Display for Token {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "<<{}>>", self.label())
    }
}

impl Checker {
    pub fn issue(&mut self, stream: Stream) -> Token {
        let token = Token(stream, *self.counts.entry(stream).and_modify(|count| *count += 1).or_insert(1));
        self.facts.insert(token, Facts::default());
        token
    }

    pub fn facts(&mut self, token: Token) -> &mut Facts {
        self.facts.get_mut(&token).unwrap_or_else(|| panic!("invented: nobody sent {token:?}"))
    }

    pub fn all(&self) -> impl Iterator<Item = (Token, &Facts)> {
        self.facts.iter().map(|(&token, facts)| (token, facts))
    }

    pub fn confirmed(&mut self, token: Token, id: Option<&str>) {
        let facts = self.facts(token);
        facts.is_confirmed = true;
        if let Some(id) = id {
            assert_eq!(facts.id.get_or_insert(id.to_owned()), id, "doubled: {token:?} has two ids");
        }
    }

    /// Each stream has one receiver, with one connection at a time.
    pub fn delivered(
        &mut self,
        token @ Token(stream, number): Token,
        id: Option<&str>,
        is_first_attempt: bool,
    ) {
        self.confirmed(token, id);
        let facts = self.facts(token);
        facts.deliveries += 1;
        assert!(!facts.is_ack_confirmed, "returned: {token:?} came after its ack was confirmed");
        assert!(stream != Stream::ToTill || facts.deliveries == 1, "doubled: the call {token:?} ran twice");
        assert!(!facts.is_called_off, "doubled: the call {token:?} ran after it was called off");
        if is_first_attempt && !matches!(stream, Stream::FromTerminal | Stream::ToTill) {
            let before = self.first_attempts.insert(stream, number).unwrap_or(0);
            assert!(before < number, "disordered: {token:?} came after {before}");
            assert!(
                stream != Stream::ToBrowser || before + 1 == number,
                "lost: {token:?} came after {before}"
            );
        }
    }

    pub fn ack_sent(&mut self, token: Token) {
        self.facts(token).is_ack_sent = true;
    }

    pub fn called_off(&mut self, token: Token) {
        assert_eq!(
            self.facts(token).deliveries,
            0,
            "doubled: the call {token:?} ran and is said not to have"
        );
        self.facts(token).is_called_off = true;
    }

    /// A message that has yet to be confirmed, or to reach its receiver for good.
    pub fn owed(&self) -> Option<Token> {
        let is_done = |token: Token, facts: &Facts| match token.0 {
            _ if facts.erasure != Erasure::NotAsked => facts.erasure == Erasure::Done,
            Stream::ToTill => facts.is_confirmed,
            Stream::ToBrowser => facts.deliveries > 0,
            _ => facts.is_ack_sent,
        };
        self.all().find(|&(token, facts)| !is_done(token, facts)).map(|(token, _)| token)
    }

    /// The log after a crash has all that any client saw before it, in order, and no ack that none sent.
    pub fn check_log(&self, lines: &str) {
        let (mut logged, mut by_id) = (BTreeMap::<Token, Logged>::new(), BTreeMap::new());
        let mut latest = BTreeMap::new();
        let kinds = ["published", "sent", "acked"].map(|kind| format!(r#""kind":"{kind}""#));
        for text in lines.lines().filter(|text| kinds.iter().any(|kind| text.contains(kind))) {
            let line: Value = serde_json::from_str(text).unwrap();
            let (kind, id) = (line["kind"].as_str().unwrap(), line["id"].as_str().unwrap().to_owned());
            if let Some(token) = Token::find(text).filter(|_| kind == "published") {
                let earlier = logged.insert(token, Logged { id: id.clone(), ..Logged::default() });
                assert!(earlier.is_none(), "doubled: the log has {token:?} twice");
                by_id.insert(id.clone(), token);
            }
            let Some(&token) = by_id.get(&id) else { continue };
            let found = logged.get_mut(&token).unwrap();
            found.sent += usize::from(kind == "sent");
            found.is_acked |= kind == "acked";
            if token.0 != Stream::FromTerminal && (kind == "published" || kind == "sent" && found.sent == 1) {
                let before = latest.insert((token.0, kind == "sent"), token.1);
                assert!(before < Some(token.1), "disordered: the log has {token:?} {kind} after {before:?}");
            }
        }
        for (token, facts) in
            self.all().filter(|(_, facts)| facts.is_confirmed && facts.erasure == Erasure::NotAsked)
        {
            let found =
                logged.get(&token).unwrap_or_else(|| panic!("lost: the log lacks the confirmed {token:?}"));
            assert!(
                facts.id.as_ref().is_none_or(|id| *id == found.id),
                "lost: {token:?} has another id in the log"
            );
            let is_fanned_out = token.0 == Stream::ToBrowser;
            assert!(
                is_fanned_out || facts.deliveries <= found.sent,
                "lost: the log lacks a delivery of {token:?}"
            );
            assert!(
                found.is_acked || !facts.is_ack_confirmed,
                "lost: the log lacks the confirmed ack of {token:?}"
            );
            let is_answered = token.0 == Stream::ToTill && facts.deliveries > 0;
            assert!(facts.is_ack_sent || is_answered || !found.is_acked, "invented: nobody acked {token:?}");
        }
    }

    pub fn check_erasures<'a>(&self, files: impl Iterator<Item = (String, &'a [u8])>) {
        let erased: BTreeSet<_> = self
            .all()
            .filter(|(_, facts)| facts.erasure == Erasure::Done)
            .map(|(token, _)| token.to_string())
            .collect();
        for (name, bytes) in files {
            let is_there = |token: &&String| memchr::memmem::find(bytes, token.as_bytes()).is_some();
            assert_eq!(erased.iter().find(is_there), None, "returned: an erased body is in {name}");
        }
    }
}
