//! Calls: a message with a deadline and exactly one outcome, which is its answer or its timeout.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::command::Publication;
use super::id::{Fingerprint, MessageId};

/// The `kind` of the message that brings a call's outcome to `reply_to`. Its label is the call's, its
/// one header the method's name, and its body the answer.
pub const ANSWER_KIND: &str = "answer";
pub const TIMEOUT_KIND: &str = "timeout";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Terms<'a> {
    /// A second call with this key joins the first.
    pub key: Fingerprint,
    pub method: &'a str,
    pub timeout: Duration,
    /// Whether it may be delivered again once it has been sent.
    pub resends: bool,
    /// A mailbox on the same shard that gets the outcome, and what the call asks. Such a caller may use a
    /// key again, so only a call that asks the same joins.
    pub reply_to: Option<(&'a str, Fingerprint)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Answer<'a> {
    pub key: Fingerprint,
    /// Where the call must have been sent: only that address's consumer may answer.
    pub address: &'a str,
    #[serde(with = "serde_bytes")]
    pub body: &'a [u8],
    /// What to publish with it if it is the outcome, and if the call had timed out.
    #[serde(borrow)]
    pub on_time: Vec<Publication<'a>>,
    #[serde(borrow)]
    pub late: Vec<Publication<'a>>,
    /// The same if there is no such call. Without any, that is a refusal.
    #[serde(borrow)]
    pub unknown: Vec<Publication<'a>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallView {
    pub id: MessageId,
    pub state: CallState,
    pub was_sent: bool,
    pub address: String,
    pub caller: String,
    pub method: String,
    #[serde(with = "serde_bytes")]
    pub answer: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CallState {
    Open,
    Answered,
    TimedOut,
}

impl CallState {
    pub fn name(self, was_sent: bool) -> &'static str {
        match self {
            Self::Open if was_sent => "sent",
            Self::Open => "queued",
            Self::Answered => "answered",
            Self::TimedOut => "expired",
        }
    }
}
