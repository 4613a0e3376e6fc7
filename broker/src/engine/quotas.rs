//! A core's share of the limits that hold for the whole broker, and its counts against them.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use hashbrown::HashMap;
use tillwire_protocols::model::Tick;

use crate::settings::Settings;

const FAILURE_WINDOW: Duration = Duration::from_secs(60);
/// Further addresses share one count.
const MAX_ADDRESSES: usize = 100_000;

/// The kernel spreads connections evenly, so a core needs no word with the others.
#[derive(Clone, Copy, Debug)]
pub struct Quotas {
    max_strangers: usize,
    max_failed_logins: u32,
    max_buffer_bytes: usize,
}

/// The connections that have not logged in, oldest first, by their generation and slot.
pub(super) struct Strangers {
    all: BTreeSet<(u32, usize)>,
    max: usize,
}

/// What the connections hold, in all and the strangers among them.
pub(super) struct Buffers {
    total: usize,
    of_strangers: usize,
    max: usize,
}

/// What one connection holds.
#[derive(Clone, Copy, Default)]
pub(super) struct Account {
    bytes: usize,
    is_strangers: bool,
    /// When it last held nothing, or had moved twice what it held. A busy client is thus never old.
    since: Tick,
    moved_bytes: usize,
}

pub(super) struct FailedLogins {
    counts: HashMap<IpAddr, u32>,
    until: Tick,
    max: u32,
}

impl Quotas {
    /// `connections` and `memory_bytes` are what the process may have.
    pub fn of(settings: &Settings, (connections, memory_bytes): (usize, u64), cores: usize) -> Self {
        let fair = usize::try_from(memory_bytes / 4).unwrap_or(usize::MAX) / cores;
        // A buffer grows by doubling, and a fragment lies beside the message so far.
        let usual = fair.max(4 * settings.limits.max_message_bytes);
        Self {
            max_strangers: settings.max_unauthenticated.min(connections - connections / 4).div_ceil(cores),
            max_failed_logins: settings.max_failed_logins.div_ceil(cores as u32),
            max_buffer_bytes: settings.max_buffer_bytes.map_or(usual, |bytes| bytes / cores),
        }
    }

    pub(super) fn counts(self) -> (Strangers, Buffers, FailedLogins) {
        (
            Strangers { all: BTreeSet::new(), max: self.max_strangers },
            Buffers { total: 0, of_strangers: 0, max: self.max_buffer_bytes },
            FailedLogins { counts: HashMap::new(), until: Tick::default(), max: self.max_failed_logins },
        )
    }
}

impl Strangers {
    /// Gives the slot of the one that must make room.
    pub fn add(&mut self, generation: u32, slot: usize) -> Option<usize> {
        let oldest = (self.all.len() >= self.max).then(|| self.all.pop_first()).flatten();
        self.all.insert((generation, slot));
        oldest.map(|(_, slot)| slot)
    }

    pub fn remove(&mut self, generation: u32, slot: usize) {
        self.all.remove(&(generation, slot));
    }
}

impl Buffers {
    pub fn update(&mut self, account: &mut Account, (bytes, is_strangers): (usize, bool), now: Tick) {
        if account.bytes == 0 || account.moved_bytes >= 2 * bytes {
            (account.since, account.moved_bytes) = (now, 0);
        }
        self.total = self.total - account.bytes + bytes;
        self.of_strangers -= if account.is_strangers { account.bytes } else { 0 };
        self.of_strangers += if is_strangers { bytes } else { 0 };
        (account.bytes, account.is_strangers) = (bytes, is_strangers);
    }

    pub fn is_over(&self) -> bool {
        self.total > self.max
    }

    /// Those who have held their bytes longest. While strangers have more than half, they go first.
    /// It frees an eighth more than it must, so that the search is rare.
    pub fn victims(&self, accounts: impl Iterator<Item = (usize, Account)>) -> Vec<usize> {
        let mut holders: Vec<_> = accounts.filter(|(_, account)| account.bytes > 0).collect();
        holders.sort_by_key(|(_, account)| (account.since, std::cmp::Reverse(account.bytes)));
        let (goal, mut total, mut of_strangers) = (self.max - self.max / 8, self.total, self.of_strangers);
        let is_excess = |(_, account): &mut (_, Account)| {
            let is_excess = account.is_strangers && total > goal && of_strangers > self.max / 2;
            let freed = if is_excess { account.bytes } else { 0 };
            (total, of_strangers) = (total - freed, of_strangers - freed);
            is_excess
        };
        let mut victims: Vec<usize> = holders.extract_if(.., is_excess).map(|(slot, _)| slot).collect();
        for (slot, account) in holders {
            if total > goal {
                total -= account.bytes;
                victims.push(slot);
            }
        }
        victims
    }
}

impl Account {
    pub fn count_traffic(&mut self, bytes: usize) {
        self.moved_bytes = self.moved_bytes.saturating_add(bytes);
    }
}

impl FailedLogins {
    pub fn is_barred(&self, address: IpAddr, now: Tick) -> bool {
        now < self.until && self.counts.get(&self.key(address)).is_some_and(|&count| count >= self.max)
    }

    pub fn add(&mut self, address: IpAddr, now: Tick) {
        if self.max == 0 {
            return;
        }
        if now >= self.until {
            (self.counts, self.until) = (HashMap::new(), now + FAILURE_WINDOW);
        }
        let count = self.counts.entry(self.key(address)).or_default();
        *count = count.saturating_add(1);
    }

    /// One IPv6 client has a whole /64.
    fn key(&self, address: IpAddr) -> IpAddr {
        let key = match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            ipv4 => ipv4,
        };
        let has_room = self.counts.len() < MAX_ADDRESSES || self.counts.contains_key(&key);
        if has_room { key } else { std::net::Ipv4Addr::UNSPECIFIED.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts() -> (Strangers, Buffers, FailedLogins) {
        Quotas { max_strangers: 2, max_failed_logins: 2, max_buffer_bytes: 800 }.counts()
    }

    fn victims(holders: &[(usize, bool)]) -> Vec<usize> {
        let (mut buffers, mut accounts) = (counts().1, vec![Account::default(); holders.len()]);
        (0..).zip(holders).for_each(|(at, &held)| buffers.update(&mut accounts[at], held, Tick(at as u64)));
        assert!(buffers.is_over());
        buffers.victims(accounts.into_iter().enumerate())
    }

    #[test]
    fn the_oldest_holder_goes_unless_strangers_have_more_than_half() {
        assert_eq!(victims(&[(0, false), (300, false), (300, false), (300, true)]), [1]);
        assert_eq!(victims(&[(300, false), (300, true), (300, true)]), [1]);
    }

    #[test]
    fn a_client_that_always_holds_something_but_moves_it_stays_young() {
        let (mut buffers, [mut busy, mut stalled]) = (counts().1, [Account::default(); 2]);
        buffers.update(&mut busy, (500, false), Tick(1));
        buffers.update(&mut stalled, (400, false), Tick(2));
        for (account, moved) in [(&mut busy, 1000), (&mut stalled, 10)] {
            account.count_traffic(moved);
            let held = (account.bytes, false);
            buffers.update(account, held, Tick(3));
        }
        assert_eq!(buffers.victims([busy, stalled].into_iter().enumerate()), [1]);
    }

    #[test]
    fn failures_count_for_an_ipv6_network_and_for_a_minute() {
        let mut failures = counts().2;
        let [first, second, other] =
            ["fd00::1", "fd00::2", "fd00:0:0:1::1"].map(|text| text.parse().unwrap());
        [first, second].into_iter().for_each(|address| failures.add(address, Tick(5)));
        let checks = [(first, 60_004), (other, 6), (first, 60_005)];
        assert_eq!(checks.map(|(address, at)| failures.is_barred(address, Tick(at))), [true, false, false]);
    }
}
