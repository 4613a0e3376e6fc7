//! A ledger's tags and jobs, as an operator sees them. Each item comes with its key in the list.

use std::ops::Bound;

use serde_json::{Value, json};

use super::{Job, JobKind, Ledger, Status, Work};
use crate::model::Timestamp;

impl Ledger {
    pub fn list_tags(&self, after: &str, max: usize) -> Vec<(String, Value)> {
        let tags = self.tags.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
        let view = |(tag_nr, tag): (&String, &super::Tag)| {
            let view = json!({
                "tagNr": tag_nr, "active": tag.profile.is_some(), "jobs": tag.jobs,
                "normalCredits": tag.credits.normal, "preGiftCredits": tag.credits.pre_gift,
                "pureGiftCredits": tag.credits.pure_gift, "totalCredits": tag.credits.total().normalize(),
            });
            (tag_nr.clone(), view)
        };
        tags.take(max).map(view).collect()
    }

    /// The latest to be due comes first: of the ended jobs the last that ended, of the pending the newest.
    pub fn list_jobs(&self, after: &str, max: usize, only_pending: bool) -> Vec<(String, Value)> {
        let place = |(due, id): (&str, &str)| Some((Timestamp(due.parse().ok()?), id.to_owned()));
        let end = after.split_once('.').and_then(place).unwrap_or((Timestamp::NEVER, String::new()));
        let view = |id: &String| (format!("{}.{id}", self.jobs[id].due.0), self.jobs[id].listed(id));
        if only_pending {
            let pending = self.stations.values().flat_map(|station| &station.pending);
            let mut places: Vec<_> =
                pending.map(|id| (self.jobs[id].due, id)).filter(|&place| place < (end.0, &end.1)).collect();
            places.sort_unstable();
            return places.into_iter().rev().take(max).map(|(_, id)| view(id)).collect();
        }
        let ids = self.due.range(..end).rev().map(|(_, id)| id);
        ids.filter(|id| self.jobs[*id].status != Status::Pending).take(max).map(view).collect()
    }
}

impl Job {
    fn listed(&self, id: &str) -> Value {
        let tag = self
            .result
            .as_deref()
            .and_then(|tag| serde_json::from_str::<Value>(tag).ok())
            .unwrap_or_default();
        json!({
            "jobId": id, "reader": self.reader,
            "kind": if self.kind == JobKind::Purchase { "purchase" } else { "accredit" },
            "status": self.status, "statusDetails": self.details, "createdAt": self.created_at.to_string(),
            "price": if let Some(Work::Purchase { total }) = &self.work { Some(total) } else { None },
            "tagNr": tag["tagNr"], "totalCredits": tag["totalCredits"],
        })
    }
}
