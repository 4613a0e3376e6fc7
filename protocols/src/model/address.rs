//! Addresses: what they hold, who may use them, and which shard has them.

use super::id::{ShardIndex, TenantId};
use crate::words;

pub const DEAD_LETTERS: &str = "/queue/dead";
pub const PRESENCE: &str = "/queue/presence";
pub const DEVICE_INBOX: &str = "/queue/inbox/device";
pub const TERMINAL_INBOX: &str = "/queue/inbox/terminal";
pub const POS_INBOX: &str = "/queue/inbox/pos";
pub const NOTIFY_PREFIX: &str = "/topic/notify/";
pub const ADMIN_EVENTS: &str = "/topic/admin/events";

const MAX_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address<'a> {
    pub text: &'a str,
    pub class: Class,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Queue,
    /// The queue that one client consumes.
    Mailbox(Client),
    /// An inbox, presence or dead letters: the broker writes it, and it has a part on each shard.
    Parted,
    Topic,
    /// A topic name with a `*` or `#` word. A subscription to it spans every shard.
    Pattern,
    Notify,
    /// Each shard publishes the events of what it stores, so a subscription spans every shard.
    AdminEvents,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Client {
    Terminal,
    Device,
    Pos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("an address is /queue/{{name}} or /topic/{{name}}")]
    Shape,
    #[error("an address has at most {MAX_BYTES} bytes")]
    Length,
    #[error("an address has no control characters")]
    Control,
}

impl<'a> Address<'a> {
    pub fn parse(text: &'a str) -> Result<Self, AddressError> {
        if text.len() > MAX_BYTES {
            return Err(AddressError::Length);
        }
        if words::position(text.as_bytes(), |word| word.below(b' ') | word.equal(0x7f)).is_some() {
            return Err(AddressError::Control);
        }
        let class = match text.split_at_checked("/queue/".len()) {
            Some((_, "")) | None => None,
            Some(("/queue/", name)) => queue_class(name),
            Some(("/topic/", name)) => topic_class(name),
            Some(_) => None,
        };
        Ok(Self { text, class: class.ok_or(AddressError::Shape)? })
    }

    pub fn is_topic(self) -> bool {
        matches!(self.class, Class::Topic | Class::Pattern | Class::Notify | Class::AdminEvents)
    }

    /// What follows the kind of client in a mailbox's address.
    pub fn owner(self) -> &'a str {
        let Class::Mailbox(client) = self.class else { return "" };
        &self.text["/queue/".len() + client.name().len() + 1..]
    }

    /// The shard that a message for this address goes to. The hash is part of the stored format.
    pub fn shard(self, tenant: TenantId, shard_count: u16) -> ShardIndex {
        if shard_count == 1 {
            return ShardIndex(0);
        }
        let text = if self.class == Class::Notify { "/topic/notify" } else { self.text };
        // FNV-1a, then a multiply that brings its weak last bytes into the high bits.
        let bytes = tenant.0.to_le_bytes().into_iter().chain(text.bytes());
        let hash = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
        let mixed = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        ShardIndex(((mixed * u64::from(shard_count)) >> 32) as u16)
    }

    /// The shards that a reader of this address must ask.
    pub fn shards(self, tenant: TenantId, shard_count: u16) -> impl Iterator<Item = ShardIndex> + use<> {
        let shard = self.shard(tenant, shard_count).0;
        let everywhere = matches!(self.class, Class::Parted | Class::Pattern | Class::AdminEvents);
        if everywhere { 0..shard_count } else { shard..shard + 1 }.map(ShardIndex)
    }

    /// Whether this pattern covers `topic`. Words are separated by dots; `*` stands for one word, and
    /// `#` for any number.
    pub fn covers(self, topic: Address<'_>) -> bool {
        if !matches!(topic.class, Class::Topic | Class::Pattern) {
            return false;
        }
        let (pattern, topic) = (&self.text["/topic/".len()..], &topic.text["/topic/".len()..]);
        let words: Vec<&str> = topic.split('.').collect();
        // `reached[n]`: the pattern so far can match exactly the first n words.
        let mut reached = vec![false; words.len() + 1];
        reached[0] = true;
        for part in pattern.split('.') {
            if part == "#" {
                (1..reached.len()).for_each(|n| reached[n] |= reached[n - 1]);
                continue;
            }
            for n in (1..reached.len()).rev() {
                reached[n] = reached[n - 1] && (part == "*" || part == words[n - 1]);
            }
            reached[0] = false;
        }
        reached[words.len()]
    }
}

impl Client {
    pub fn mailbox(self, owner: &str) -> String {
        format!("/queue/{}/{owner}", self.name())
    }

    fn name(self) -> &'static str {
        match self {
            Self::Terminal => "terminal",
            Self::Device => "device",
            Self::Pos => "pos",
        }
    }
}

fn queue_class(name: &str) -> Option<Class> {
    if matches!(name, "dead" | "presence" | "inbox/terminal" | "inbox/device" | "inbox/pos") {
        return Some(Class::Parted);
    }
    let owned = |prefix: &str, client| Some((client, name.strip_prefix(prefix)?));
    let mailbox = owned("terminal/", Client::Terminal)
        .or_else(|| owned("device/", Client::Device))
        .or_else(|| owned("pos/", Client::Pos));
    mailbox
        .map_or(Some(Class::Queue), |(client, owner)| (!owner.is_empty()).then_some(Class::Mailbox(client)))
}

fn topic_class(name: &str) -> Option<Class> {
    match name.split_once('/') {
        Some(("notify", channel)) => (!channel.is_empty()).then_some(Class::Notify),
        Some(("admin", "events")) => Some(Class::AdminEvents),
        _ if name.split('.').any(|word| matches!(word, "*" | "#")) => Some(Class::Pattern),
        _ => Some(Class::Topic),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> Address<'_> {
        Address::parse(text).unwrap()
    }

    #[test]
    fn reserved_names_are_told_from_a_tenants_own() {
        assert_eq!(address("/queue/device/a/b").class, Class::Mailbox(Client::Device));
        assert_eq!(address("/queue/device/a/b").owner(), "a/b");
        assert_eq!(address("/queue/inbox/pos").class, Class::Parted);
        assert_eq!(address("/queue/inbox/mine").class, Class::Queue);
        assert_eq!(address("/queue/deadline").class, Class::Queue);
        assert_eq!(address("/topic/notify/*").class, Class::Notify);
        for wrong in ["", "orders", "/queue/", "/queue/device/", "/exchange/x", "/queue€x", "/topic/notify/"]
        {
            assert_eq!(Address::parse(wrong), Err(AddressError::Shape), "{wrong}");
        }
        assert_eq!(Address::parse("/queue/a\nb"), Err(AddressError::Control));
    }

    #[test]
    fn patterns_match_by_words_and_never_reach_reserved_topics() {
        let covers = |pattern, topic| address(pattern).covers(address(topic));
        assert!(covers("/topic/a.*", "/topic/a.b") && !covers("/topic/a.*", "/topic/a.b.c"));
        assert!(covers("/topic/a.#", "/topic/a") && covers("/topic/#.c", "/topic/a.b.c"));
        assert!(!covers("/topic/#.c", "/topic/a.c.b") && !covers("/topic/*.b", "/topic/b"));
        assert!(!covers("/topic/#", "/topic/admin/events") && !covers("/topic/#", "/topic/notify/a"));
    }

    #[test]
    fn similar_names_spread_over_the_shards() {
        let mut counts = [0; 8];
        for number in 0..8000 {
            counts[usize::from(address(&format!("/queue/q{number}")).shard(TenantId(1), 8).0)] += 1;
        }
        assert!(counts.iter().all(|count| (850..1150).contains(count)), "{counts:?}");
    }
}
