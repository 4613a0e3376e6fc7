//! A core's copies of the key sets at tenants' `jwksUrl`s.

use std::time::Duration;

use hashbrown::HashMap;
use tillwire_protocols::Limits;
use tillwire_protocols::model::{ConnectionId, Tick};
use tillwire_protocols::notify::KeySet;

use crate::shard::{CoreIndex, Errand};

/// While its URL fails, a set is used for this long: an outage there should not lock every user out.
const MAX_AGE: Duration = Duration::from_secs(86_400);

#[derive(Default)]
pub(super) struct KeySets(HashMap<String, Cached>);

#[derive(Default)]
struct Cached {
    keys: Option<(KeySet, Tick)>,
    /// When the last fetch ended, and whether it failed.
    tried: Option<(Tick, bool)>,
    /// Those for whom the fetch in flight began, and those who came after that.
    waiting: Vec<ConnectionId>,
    next: Vec<ConnectionId>,
    starts_at: Tick,
}

impl KeySets {
    pub fn get(&self, url: &str, now: Tick, limits: &Limits) -> Option<(&KeySet, bool)> {
        let Cached { keys: Some((keys, fetched_at)), tried, .. } = self.0.get(url)? else { return None };
        // After a failure, logins with a known key do not each wait for the next one.
        let is_resting = tried.is_some_and(|(at, has_failed)| has_failed && now < at + limits.jwks_fresh);
        (now < *fetched_at + MAX_AGE).then_some((keys, is_resting || now < *fetched_at + limits.jwks_fresh))
    }

    /// Any stranger's token can ask for a fetch, so fetches are spaced, and shared by all who wait.
    pub fn wait(
        &mut self,
        url: &str,
        connection: ConnectionId,
        now: Tick,
        limits: &Limits,
    ) -> Option<Errand> {
        self.0.retain(|_, cached| {
            !cached.waiting.is_empty() || cached.tried.is_some_and(|(at, _)| now < at + MAX_AGE)
        });
        let cached = self.0.entry_ref(url).or_default();
        let is_idle = cached.waiting.is_empty();
        // A fetch that has begun may be too early to have this client's key.
        if is_idle || now < cached.starts_at { &mut cached.waiting } else { &mut cached.next }
            .push(connection);
        is_idle.then(|| cached.fetch(url, connection.core, now, limits))
    }

    /// Gives those to tell, and the next fetch.
    pub fn handle_fetched(
        &mut self,
        url: &str,
        keys: Option<KeySet>,
        now: Tick,
        limits: &Limits,
    ) -> (Vec<ConnectionId>, Option<Errand>) {
        let cached = self.0.entry_ref(url).or_default();
        cached.tried = Some((now, keys.is_none()));
        let (mut told, has_changed) = (
            std::mem::take(&mut cached.waiting),
            keys.is_some() && keys.as_ref() != cached.keys.as_ref().map(|(old, _)| old),
        );
        // Those who came late wait for another fetch only if this one brought nothing new.
        if has_changed || keys.is_none() { &mut told } else { &mut cached.waiting }.append(&mut cached.next);
        cached.keys = keys.map(|keys| (keys, now)).or(cached.keys.take());
        let core = cached.waiting.first().map(|connection| connection.core);
        (told, core.map(|core| cached.fetch(url, core, now, limits)))
    }
}

impl Cached {
    fn fetch(&mut self, url: &str, core: CoreIndex, now: Tick, limits: &Limits) -> Errand {
        self.starts_at = self.tried.map_or(now, |(at, _)| now.max(at + limits.jwks_min_interval));
        Errand::FetchKeys {
            core,
            url: url.to_owned(),
            delay: Duration::from_millis(self.starts_at.0 - now.0),
        }
    }
}
