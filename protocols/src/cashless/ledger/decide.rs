//! What an operation, or the time, changes in a ledger.

use serde_json::json;

use super::{Action, Change, Job, JobKind, Ledger, Operation, Reply, Rules, Station, Status, Work};
use crate::cashless::error::Error;
use crate::cashless::fields::Definitions;
use crate::model::Timestamp;

const MAX_LISTENERS: usize = 10;
const MAX_PENDING_JOBS: usize = 100;

type Decision = Result<(Vec<Change>, Reply), Error>;

impl Ledger {
    /// The change that is due first, if one is due before `now`.
    pub fn decide_timeout(&self, now: Timestamp, rules: Rules) -> Option<Change> {
        let (_, job_id) = self.due.first().filter(|(due, _)| *due < now)?;
        Some(match self.jobs[job_id].status {
            Status::Pending => cancellation(job_id, "No tag completed it in time", now, rules),
            _ => Change::JobForgotten { job_id: job_id.clone() },
        })
    }

    /// What must come before any operation of a reader: no job of an earlier epoch, and none past its
    /// deadline, may meet a tag.
    pub fn decide_first(&self, operation: &Operation, now: Timestamp, rules: Rules) -> Vec<Change> {
        let station = self.stations.get(&operation.reader);
        let is_reset = station.is_none_or(|station| station.epoch < operation.epoch);
        let void = station
            .into_iter()
            .flat_map(|station| &station.pending)
            .filter(|job_id| is_reset || self.jobs[*job_id].due < now);
        let details =
            if is_reset { "The reader's rights were changed" } else { "No tag completed it in time" };
        let reset = is_reset
            .then(|| Change::ReaderReset { reader: operation.reader.clone(), epoch: operation.epoch });
        void.map(|job_id| cancellation(job_id, details, now, rules)).chain(reset).collect()
    }

    /// The changes of [`Self::decide_first`] have been applied.
    pub fn decide(&self, operation: &Operation, now: Timestamp, rules: Rules) -> (Vec<Change>, Reply) {
        self.try_decide(operation, now, rules).unwrap_or_else(|error| (Vec::new(), Reply::Error(error)))
    }

    fn try_decide(
        &self,
        Operation { reader, epoch, fields, action }: &Operation,
        now: Timestamp,
        rules: Rules,
    ) -> Decision {
        let station = self.stations.get(reader).filter(|station| station.epoch == *epoch);
        let station =
            station.ok_or_else(|| Error::not_active("The reader's rights have just been changed"))?;
        let own_job = |kind: &JobKind, job_id: &String| {
            let job = self.jobs.get(job_id).filter(|job| job.reader == *reader && job.kind == *kind);
            job.ok_or_else(|| Error::not_found("This reader has no such job"))
        };
        let (reader, done) = (reader.clone(), |changes: Vec<Change>| Ok((changes, Reply::Nothing)));
        match action {
            Action::Start { job_id, work, required_chip } => {
                self.start((reader, station), (job_id, work, required_chip), fields, (now, rules))
            }
            Action::Status { kind, job_id } => {
                Ok((Vec::new(), Reply::Data(own_job(kind, job_id)?.view(job_id))))
            }
            Action::Cancel { kind, job_id } => {
                let is_pending = own_job(kind, job_id)?.status == Status::Pending;
                done(
                    is_pending
                        .then(|| cancellation(job_id, "Cancelled by the till", now, rules))
                        .into_iter()
                        .collect(),
                )
            }
            Action::Probe { job_id } => self.check_unused(job_id).and_then(|()| done(Vec::new())),
            Action::PlaceTag { tag_nr, is_valid, tap_id } => {
                done(self.tap((reader, station), (tag_nr, *is_valid, tap_id), fields, now + rules.job_keep))
            }
            Action::RemoveTag => {
                done(station.tag.is_some().then_some(Change::TagRemoved { reader }).into_iter().collect())
            }
            Action::ReadTag => match &station.tag {
                None => Err(Error::new("NoTagPresent", "There is no tag on the reader")),
                Some((_, false)) => Err(Error::new("TagInvalid", "The tag on the reader is invalid")),
                Some((tag_nr, true)) => Ok((Vec::new(), Reply::Data(self.tag(tag_nr).view(tag_nr, fields)))),
            },
            Action::Listen { url } if station.listeners.contains(url) => done(Vec::new()),
            Action::Listen { url } => {
                let oldest = station.listeners.first().filter(|_| station.listeners.len() >= MAX_LISTENERS);
                let removed =
                    oldest.map(|url| Change::ListenerRemoved { reader: reader.clone(), url: url.clone() });
                done(
                    removed.into_iter().chain([Change::ListenerAdded { reader, url: url.clone() }]).collect(),
                )
            }
            Action::Unlisten { url } => done(
                station
                    .listeners
                    .contains(url)
                    .then(|| Change::ListenerRemoved { reader, url: url.clone() })
                    .into_iter()
                    .collect(),
            ),
        }
    }

    /// A reader repeats a report whose answer was lost, and that must not pay for the next job too.
    fn tap(
        &self,
        (reader, station): (String, &Station),
        (tag_nr, is_valid, tap_id): (&String, bool, &Option<String>),
        fields: &Definitions,
        keep_until: Timestamp,
    ) -> Vec<Change> {
        if station.taps.iter().any(|(id, tag)| Some(id) == tap_id.as_ref() && tag == tag_nr) {
            return Vec::new();
        }
        let may_be_repeat = tap_id.is_none() && station.tag == Some((tag_nr.clone(), is_valid));
        let attempt = station.pending.front().and_then(|job_id| {
            let Job { work, required_chip, reports, .. } = &self.jobs[job_id];
            Some(
                match self.attempt(
                    (job_id, work.as_ref()?, required_chip),
                    (tag_nr, is_valid),
                    fields,
                    keep_until,
                ) {
                    Change::JobCompleted { job_id, .. } if may_be_repeat && *reports < station.reports => {
                        Change::JobHeld {
                            job_id,
                            details: "The tag must be lifted and placed again".to_owned(),
                        }
                    }
                    change => change,
                },
            )
        });
        let placed = Change::TagPlaced { reader, tag_nr: tag_nr.clone(), is_valid, tap_id: tap_id.clone() };
        [placed].into_iter().chain(attempt).collect()
    }

    fn check_unused(&self, job_id: &str) -> Result<(), Error> {
        match self.jobs.contains_key(job_id) {
            true => Err(Error::new("ResourceAlreadyExists", "A job with this id exists")),
            false => Ok(()),
        }
    }

    fn start(
        &self,
        (reader, station): (String, &Station),
        job @ (job_id, work, required_chip): (&String, &Work, &Option<String>),
        fields: &Definitions,
        (now, rules): (Timestamp, Rules),
    ) -> Decision {
        self.check_unused(job_id)?;
        // To forget an id early would let a repeat charge again.
        if self.jobs.len() >= rules.max_jobs {
            return Err(Error::not_active("The tenant has too many jobs (cashless.max_jobs)"));
        }
        if station.pending.len() >= MAX_PENDING_JOBS {
            return Err(Error::bad_request("This reader has too many pending jobs"));
        }
        let deadline = now + rules.job_timeout;
        let created = Change::JobCreated {
            reader,
            job_id: job_id.clone(),
            work: work.clone(),
            required_chip: required_chip.clone(),
            deadline,
        };
        // A tag that is already there may be the last customer's, and one from long ago may be gone.
        let is_next = station.pending.is_empty() && now <= station.reported_at + rules.job_timeout;
        let named =
            station.tag.as_ref().filter(|(tag_nr, _)| is_next && required_chip.as_ref() == Some(tag_nr));
        let attempt = named
            .map(|(tag_nr, is_valid)| self.attempt(job, (tag_nr, *is_valid), fields, now + rules.job_keep));
        let path = format!(
            "/api/{}/v4/{job_id}",
            if matches!(work, Work::Purchase { .. }) { "purchase" } else { "accredit" }
        );
        let info =
            json!({ "statusUrl": format!("{path}/status"), "cancellationUrl": format!("{path}/cancel") });
        Ok(([created].into_iter().chain(attempt).collect(), Reply::Data(info)))
    }

    fn attempt(
        &self,
        (job_id, work, required_chip): (&String, &Work, &Option<String>),
        (tag_nr, is_valid): (&String, bool),
        fields: &Definitions,
        keep_until: Timestamp,
    ) -> Change {
        let planned = match required_chip {
            _ if !is_valid => Err("An invalid tag was placed on the reader".to_owned()),
            Some(chip) if chip != tag_nr => {
                Err("Another tag than the required one was placed on the reader".to_owned())
            }
            _ => self.tag(tag_nr).plan(work),
        };
        let job_id = job_id.clone();
        match planned {
            Ok(movement) => Change::JobCompleted {
                job_id,
                tag_nr: tag_nr.clone(),
                movement: Box::new(movement),
                fields: fields.clone(),
                keep_until,
            },
            Err(details) => Change::JobHeld { job_id, details },
        }
    }
}

fn cancellation(job_id: &str, details: &str, now: Timestamp, rules: Rules) -> Change {
    Change::JobCancelled {
        job_id: job_id.to_owned(),
        details: details.to_owned(),
        keep_until: now + rules.job_keep,
    }
}
