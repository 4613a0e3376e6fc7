//! Each notify channel's replay window: where its latest messages are in the log.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tillwire_protocols::model::{TenantId, Timestamp};
use tillwire_storage::Position;

use crate::events::Notified;

/// Beyond this, a tenant's stalest channel is forgotten.
const MAX_CHANNELS: usize = 100_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Channels(BTreeMap<TenantId, TenantChannels>);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct TenantChannels {
    windows: BTreeMap<Arc<str>, Window>,
    /// Each window with messages, by the end of its newest.
    by_end: BTreeSet<(Timestamp, Arc<str>)>,
    /// The others by their floor. They stay, so that a busy channel's floor is not taken for a quiet one's.
    lapsed: BTreeMap<Position, Arc<str>>,
    /// The newest message of any window that is gone.
    floor: Position,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Window {
    kept: VecDeque<Kept>,
    /// The newest message that it may have had and has no longer.
    floor: Position,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kept {
    pub position: Position,
    /// Zero once it is erased.
    pub size: u32,
    pub until: Timestamp,
    /// The one user that it is for, or empty.
    pub user: Box<str>,
}

impl Channels {
    /// What a channel has had after `last`, or `None` if the window does not reach back that far.
    pub fn since(
        &self,
        (tenant, address): (TenantId, &str),
        last: Position,
        now: Timestamp,
    ) -> Option<Vec<&Kept>> {
        let Some(channels) = self.0.get(&tenant) else { return Some(Vec::new()) };
        let Some(window) = channels.windows.get(address) else {
            return (last >= channels.floor).then(Vec::new);
        };
        let later: Vec<_> = window.kept.iter().filter(|kept| kept.position > last && kept.size > 0).collect();
        (last >= window.floor && later.iter().all(|kept| kept.until > now)).then_some(later)
    }

    pub fn tenants(&self) -> impl Iterator<Item = TenantId> {
        self.0.keys().copied()
    }

    pub(super) fn kept(&self) -> impl Iterator<Item = &Kept> {
        self.0
            .values()
            .flat_map(|channels| channels.windows.values())
            .flat_map(|window| &window.kept)
            .filter(|kept| kept.size > 0)
    }

    pub(super) fn entries(&self) -> usize {
        self.0.values().map(|channels| 10 * channels.windows.len()).sum()
    }

    pub(super) fn remove(&mut self, (tenant, address): (TenantId, &str), message: Position) {
        let window = self.0.get_mut(&tenant).and_then(|channels| channels.windows.get_mut(address));
        window
            .into_iter()
            .flat_map(|window| &mut window.kept)
            .filter(|kept| kept.position == message)
            .for_each(|kept| kept.size = 0);
    }

    pub(super) fn add(&mut self, event: &Notified<'_>, now: Timestamp) {
        let (channels, until) = (self.0.entry(TenantId(event.tenant)).or_default(), Timestamp(event.until));
        let fresh = || (event.address.into(), Window { kept: VecDeque::new(), floor: channels.floor });
        let (address, mut window) = channels.windows.remove_entry(event.address).unwrap_or_else(fresh);
        match window.kept.back() {
            Some(newest) => channels.by_end.remove(&(newest.until, address.clone())),
            None => channels.lapsed.remove(&window.floor).is_some(),
        };
        // The newest is always here, to say when the window ends; `limit` zero makes it useless at once.
        while window.kept.len() >= event.limit.max(1) as usize {
            window.floor = window.kept.pop_front().map_or(window.floor, |oldest| oldest.position);
        }
        let position = Position(event.message);
        window.floor = if event.limit == 0 { position } else { window.floor };
        window.kept.push_back(Kept { position, size: event.size, until, user: event.user.into() });
        channels.by_end.insert((until, address.clone()));
        channels.windows.insert(address, window);
        channels.sweep(now);
    }

    pub(super) fn forget_tenant(&mut self, tenant: TenantId) {
        self.0.remove(&tenant);
    }
}

impl TenantChannels {
    /// Each message empties a few lapsed windows, so there is never a long sweep.
    fn sweep(&mut self, now: Timestamp) {
        let is_crowded = self.windows.len() > MAX_CHANNELS;
        for _ in 0..2 {
            if self
                .by_end
                .first()
                .is_some_and(|(until, _)| *until <= now || is_crowded && self.lapsed.is_empty())
                && let Some((_, address)) = self.by_end.pop_first()
                && let Some(window) = self.windows.get_mut(&address)
                && let Some(newest) = std::mem::take(&mut window.kept).pop_back()
            {
                window.floor = newest.position;
                self.lapsed.insert(newest.position, address);
            }
        }
        if is_crowded && let Some((floor, address)) = self.lapsed.pop_first() {
            self.windows.remove(&address);
            self.floor = self.floor.max(floor);
        }
    }
}
