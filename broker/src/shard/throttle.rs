//! Rate limits on connection attempts, on notifications and their followers' frames, and on the records that strangers cause.

use std::collections::VecDeque;
use std::time::Duration;

use hashbrown::HashMap;
use tillwire_protocols::model::{TenantId, Timestamp};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Throttle {
    /// The admitted attempts of the last second, by seat and in order.
    knocks: HashMap<(TenantId, Box<str>), usize>,
    recent: VecDeque<(Timestamp, (TenantId, Box<str>))>,
    /// By tenant, up to when its rate is used: for notifications, and for frames. It may be one second
    /// ahead, which is the burst.
    spent_until: HashMap<TenantId, [Timestamp; 2]>,
    second: u64,
    rejections: u32,
    skipped: u32,
}

impl Throttle {
    /// Admits `per_second` attempts in any one second. Zero means no limit.
    pub fn admit_knock(
        &mut self,
        (tenant, seat): (TenantId, &str),
        now: Timestamp,
        per_second: usize,
    ) -> bool {
        while let Some((_, key)) = self.recent.pop_front_if(|(at, _)| *at + SECOND <= now || *at > now) {
            if let hashbrown::hash_map::Entry::Occupied(count) = self.knocks.entry(key) {
                count.replace_entry_with(|_, count| (count > 1).then(|| count - 1));
            }
        }
        let key = (tenant, Box::from(seat));
        let count = self.knocks.entry(key.clone()).or_default();
        if per_second > 0 && *count >= per_second {
            return false;
        }
        *count += 1;
        self.recent.push_back((now, key));
        true
    }

    /// A group that starts within the burst is admitted whole. Zero means no limit.
    pub fn admit_notifications(
        &mut self,
        (tenant, count): (TenantId, u32),
        now: Timestamp,
        per_second: u32,
    ) -> bool {
        let Some(interval) = SECOND.checked_div(per_second) else { return true };
        let spent_until = self.spent_until(tenant, 0, now);
        let is_admitted = *spent_until + interval <= now + SECOND;
        *spent_until = *spent_until + interval * if is_admitted { count } else { 0 };
        is_admitted
    }

    /// Books a frame, and says how long it must wait. A connection has one frame in hand, so bookings
    /// beyond the tenant's limit on `connections` are of ones that have gone.
    pub fn pace(
        &mut self,
        (tenant, connections): (TenantId, u32),
        now: Timestamp,
        per_second: u32,
    ) -> Duration {
        let Some(interval) = SECOND.checked_div(per_second) else { return Duration::ZERO };
        let spent_until = self.spent_until(tenant, 1, now);
        let most = if connections == 0 { Timestamp::NEVER } else { now + SECOND + interval * connections };
        *spent_until = most.min(*spent_until + interval);
        Duration::from_micros(spent_until.0.saturating_sub((now + SECOND).0))
    }

    /// If one more rejection may be logged, how many were skipped before it.
    pub fn admit_rejection(&mut self, now: Timestamp, per_second: u32) -> Option<u32> {
        if std::mem::replace(&mut self.second, now.0 / 1_000_000) != self.second {
            self.rejections = 0;
        }
        if self.rejections >= per_second {
            self.skipped = self.skipped.saturating_add(1);
            return None;
        }
        self.rejections += 1;
        Some(std::mem::take(&mut self.skipped))
    }

    /// A clock that is set back costs a tenant ten minutes at most.
    fn spent_until(&mut self, tenant: TenantId, which: usize, now: Timestamp) -> &mut Timestamp {
        let spent_until = &mut self.spent_until.entry(tenant).or_default()[which];
        *spent_until = (*spent_until).clamp(now, now + SECOND * 600);
        spent_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_for_attempts_slides_and_is_per_seat() {
        let mut throttle = Throttle::default();
        let mut knock =
            |seat, millis: u64| throttle.admit_knock((TenantId(1), seat), Timestamp(millis * 1000), 2);
        let seen = [
            knock("a", 900),
            knock("a", 990),
            knock("a", 1010),
            knock("b", 1010),
            knock("a", 1900),
            knock("a", 1950),
        ];
        assert_eq!(seen, [true, true, false, true, true, false]);
    }

    #[test]
    fn a_tenants_rate_allows_one_seconds_burst_and_then_spaces_evenly() {
        let (mut throttle, at) = (Throttle::default(), |millis: u64| Timestamp(5_000_000 + millis * 1000));
        let admitted = [0, 0, 0, 499, 500, 500]
            .map(|millis| throttle.admit_notifications((TenantId(1), 1), at(millis), 2));
        assert_eq!(admitted, [true, true, false, false, true, false]);
        assert_eq!(
            [0, 0, 0, 100, 100, 100].map(|millis| throttle.pace((TenantId(1), 2), at(millis), 2).as_millis()),
            [0, 0, 500, 900, 1000, 1000]
        );
        assert!(
            throttle.admit_notifications((TenantId(2), 1), at(0), 2)
                && throttle.admit_notifications((TenantId(1), 1), at(0), 0)
        );
    }

    #[test]
    fn skipped_rejections_are_counted_in_the_next_record() {
        let mut throttle = Throttle::default();
        let seen = [0, 1, 2, 1_000_000].map(|micros| throttle.admit_rejection(Timestamp(micros), 1));
        assert_eq!(seen, [Some(0), None, None, Some(2)]);
    }
}
