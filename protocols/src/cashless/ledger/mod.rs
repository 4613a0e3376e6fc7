//! One tenant's tags, jobs and listeners, as the sum of their changes. A shard runs it: [`Ledger::decide`]
//! gives changes, the shard logs them, and [`Ledger::apply`] alone alters anything.

mod decide;
mod lists;
mod tag;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
pub use tag::{Accreditation, Credits, Work, WorkerType};
use tungstenite::http::Uri;

use self::tag::{Movement, Tag};
use super::error::Error;
use super::fields::Definitions;
use crate::model::Timestamp;

/// How many of a reader's latest `tapId`s are known again.
const REMEMBERED_TAPS: usize = 64;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ledger {
    tags: BTreeMap<String, Tag>,
    jobs: BTreeMap<String, Job>,
    stations: BTreeMap<String, Station>,
    /// The reader on which a tag lies.
    places: BTreeMap<String, String>,
    /// Jobs by their deadline while they are pending, and then by when they are forgotten.
    due: BTreeSet<(Timestamp, String)>,
}

/// What is going on at one reader.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Station {
    epoch: u64,
    /// The tag that lies on it, and whether that is valid.
    tag: Option<(String, bool)>,
    /// How many tags it has reported, and when the last.
    reports: u64,
    reported_at: Timestamp,
    /// Each `tapId` with its tag, oldest first.
    taps: VecDeque<(String, String)>,
    pending: VecDeque<String>,
    /// Oldest first.
    listeners: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Job {
    reader: String,
    kind: JobKind,
    /// Only while it is pending.
    work: Option<Work>,
    required_chip: Option<String>,
    /// Its reader's count of reports when it was created.
    reports: u64,
    created_at: Timestamp,
    due: Timestamp,
    status: Status,
    details: String,
    /// The tag as JSON.
    result: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Status {
    Pending,
    Cancelled,
    Success,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JobKind {
    Purchase,
    Accredit,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Operation {
    pub reader: String,
    pub epoch: u64,
    pub fields: Definitions,
    pub action: Action,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Action {
    Start {
        job_id: String,
        work: Work,
        required_chip: Option<String>,
    },
    /// Whether a start would be a repeat.
    Probe {
        job_id: String,
    },
    Status {
        kind: JobKind,
        job_id: String,
    },
    Cancel {
        kind: JobKind,
        job_id: String,
    },
    PlaceTag {
        tag_nr: String,
        is_valid: bool,
        tap_id: Option<String>,
    },
    RemoveTag,
    ReadTag,
    Listen {
        url: String,
    },
    Unlisten {
        url: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Nothing,
    Data(Value),
    Error(#[serde(with = "super::error::with_status")] Error),
}

/// The settings that decisions obey.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rules {
    pub job_timeout: Duration,
    pub job_keep: Duration,
    pub max_jobs: usize,
}

/// The log stores these as JSON, so no name here ever changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "change", rename_all = "snake_case", rename_all_fields = "camelCase")]
pub enum Change {
    /// The reader's rights have changed, and it starts afresh. Its jobs were cancelled before this.
    ReaderReset {
        reader: String,
        epoch: u64,
    },
    JobCreated {
        reader: String,
        job_id: String,
        work: Work,
        required_chip: Option<String>,
        deadline: Timestamp,
    },
    JobHeld {
        job_id: String,
        details: String,
    },
    JobCancelled {
        job_id: String,
        details: String,
        keep_until: Timestamp,
    },
    /// A job's outcome and its money are one record.
    JobCompleted {
        job_id: String,
        tag_nr: String,
        movement: Box<Movement>,
        fields: Definitions,
        keep_until: Timestamp,
    },
    JobForgotten {
        job_id: String,
    },
    TagPlaced {
        reader: String,
        tag_nr: String,
        is_valid: bool,
        tap_id: Option<String>,
    },
    TagRemoved {
        reader: String,
    },
    ListenerAdded {
        reader: String,
        url: String,
    },
    ListenerRemoved {
        reader: String,
        url: String,
    },
}

/// An event for a reader's listeners.
pub struct Callback {
    pub reader: String,
    pub urls: Vec<String>,
    pub body: Vec<u8>,
}

impl Ledger {
    pub fn next_due(&self) -> Timestamp {
        self.due.first().map_or(Timestamp::NEVER, |(due, _)| *due)
    }

    /// How many jobs, tags and readers it holds.
    pub fn entries(&self) -> usize {
        self.jobs.len() + self.tags.len() + self.stations.len()
    }

    pub fn balances(&self) -> impl Iterator<Item = (&str, Credits)> {
        self.tags.iter().map(|(tag_nr, tag)| (&**tag_nr, tag.credits))
    }

    /// `None` means that the change does not fit: a second outcome, say, or a balance below zero.
    pub fn apply(&mut self, change: Change, now: Timestamp) -> Option<()> {
        match change {
            Change::ReaderReset { reader, epoch } => {
                self.lift(&reader);
                let station = self.stations.entry(reader).or_default();
                (station.epoch, station.listeners) = (epoch, Vec::new());
                station.pending.is_empty().then_some(())?;
            }
            Change::JobCreated { reader, job_id, work, required_chip, deadline } => {
                let station = self.stations.get_mut(&reader)?;
                station.pending.push_back(job_id.clone());
                self.due.insert((deadline, job_id.clone()));
                let details = "Waiting for a tag".to_owned();
                let job = Job {
                    reader,
                    kind: work.kind(),
                    work: Some(work),
                    required_chip,
                    reports: station.reports,
                    created_at: now,
                    due: deadline,
                    status: Status::Pending,
                    details,
                    result: None,
                };
                self.jobs.insert(job_id, job).is_none().then_some(())?;
            }
            Change::JobHeld { job_id, details } => self.jobs.get_mut(&job_id)?.details = details,
            Change::JobCancelled { job_id, details, keep_until } => {
                self.end(job_id, Status::Cancelled, keep_until)?.details = details
            }
            Change::JobCompleted { job_id, tag_nr, movement, fields, keep_until } => {
                let tag = self.tag(&tag_nr).after(&movement)?;
                let job = self.end(job_id, Status::Success, keep_until)?;
                (job.details, job.result) =
                    ("Done".to_owned(), Some(tag.view(&tag_nr, &fields).to_string().into()));
                self.tags.insert(tag_nr, tag);
            }
            Change::JobForgotten { job_id } => {
                let job = self.jobs.remove(&job_id).filter(|job| job.status != Status::Pending)?;
                self.due.remove(&(job.due, job_id));
            }
            Change::TagPlaced { reader, tag_nr, is_valid, tap_id } => {
                self.lift(&reader);
                // The report that it had left there may have been lost.
                if let Some(before) = self.places.insert(tag_nr.clone(), reader.clone()) {
                    self.stations.get_mut(&before)?.tag = None;
                }
                let station = self.stations.get_mut(&reader)?;
                station.taps.extend(tap_id.map(|id| (id, tag_nr.clone())));
                station.taps.drain(..station.taps.len().saturating_sub(REMEMBERED_TAPS));
                (station.tag, station.reported_at) = (Some((tag_nr, is_valid)), now);
                station.reports += 1;
            }
            Change::TagRemoved { reader } => self.lift(&reader),
            Change::ListenerAdded { reader, url } => self.stations.get_mut(&reader)?.listeners.push(url),
            Change::ListenerRemoved { reader, url } => {
                self.stations.get_mut(&reader)?.listeners.retain(|other| *other != url)
            }
        }
        Some(())
    }

    /// What the listeners are told of a change that has just been applied.
    pub fn callback(&self, change: &Change, fields: &Definitions) -> Option<Callback> {
        let (reader, event) = match change {
            Change::JobCreated { job_id, .. }
            | Change::JobHeld { job_id, .. }
            | Change::JobCancelled { job_id, .. }
            | Change::JobCompleted { job_id, .. } => {
                let job = self.jobs.get(job_id)?;
                (&job.reader, json!({ "type": "JobUpdate", "newTag": null, "jobUpdate": job.view(job_id) }))
            }
            Change::TagPlaced { reader, tag_nr, is_valid: true, .. }
                if self.stations.get(reader)?.pending.is_empty() =>
            {
                (
                    reader,
                    json!({ "type": "NewTag", "newTag": self.tag(tag_nr).view(tag_nr, fields), "jobUpdate": null }),
                )
            }
            _ => return None,
        };
        let urls = self.stations.get(reader)?.listeners.clone();
        (!urls.is_empty()).then(|| Callback {
            reader: reader.clone(),
            urls,
            body: event.to_string().into_bytes(),
        })
    }

    /// A tag that no job has touched is blank.
    fn tag(&self, tag_nr: &str) -> Tag {
        self.tags.get(tag_nr).cloned().unwrap_or_default()
    }

    fn lift(&mut self, reader: &str) {
        if let Some((tag_nr, _)) = self.stations.get_mut(reader).and_then(|station| station.tag.take()) {
            self.places.remove(&tag_nr);
        }
    }

    fn end(&mut self, job_id: String, status: Status, keep_until: Timestamp) -> Option<&mut Job> {
        let job = self.jobs.get_mut(&job_id).filter(|job| job.status == Status::Pending)?;
        self.stations.get_mut(&job.reader)?.pending.retain(|other| *other != job_id);
        self.due.remove(&(job.due, job_id.clone()));
        self.due.insert((keep_until, job_id));
        (job.status, job.due, job.work) = (status, keep_until, None);
        Some(job)
    }
}

impl Job {
    /// The API's JobStatus.
    fn view(&self, job_id: &str) -> Value {
        let result = self.result.as_deref().and_then(|tag| serde_json::from_str::<Value>(tag).ok());
        json!({ "jobId": job_id, "status": self.status, "statusDetails": self.details, "result": result, "createdAt": self.created_at.0 / 1000 })
    }
}

/// A URL is logged, so it may hold no user or password.
pub fn is_callback_url(text: &str) -> bool {
    let is_fit = |url: Uri| {
        // A port that is no number would be dropped, and the scheme's own called.
        let has_host = url.authority().is_some_and(|it| {
            !it.as_str().contains('@')
                && !it.host().is_empty()
                && (it.port().is_some() || it.host() == it.as_str())
        });
        matches!(url.scheme_str(), Some("http" | "https")) && has_host
    };
    text.len() <= 2048 && text.parse().is_ok_and(is_fit)
}
