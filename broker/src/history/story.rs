//! The story of one message: `GET /api/v1/messages/{id}`, and `broker log trace`.

use serde::Serialize;
use tillwire_protocols::model::{ActorId, MessageId, TenantId, Timestamp};

use super::archive::{Archive, ReadError};
use super::search::{Found, Latest, Search};
use crate::events::{Cause, Event, NO_QUEUE};

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Story {
    id: String,
    pub to: String,
    pub source: String,
    pub state: &'static str,
    pub attempts: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<String>,
    history: Vec<Step>,
    /// The queue that it waits in, which is where a purge reaches it.
    #[serde(skip)]
    waits_in: Option<u32>,
    #[serde(skip)]
    queue: u32,
    /// Whatever then happens among the dead letters, the state stays.
    #[serde(skip)]
    is_dead: bool,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Step {
    event: &'static str,
    at: String,
    #[serde(flatten)]
    who: Option<By>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lease_until: Option<String>,
}

#[derive(Debug, Serialize)]
struct By {
    client: String,
    protocol: String,
    remote: String,
    /// The connection or the request.
    actor: String,
}

/// If a tenant asks, another tenant's message has no story.
pub fn tell(
    archive: &mut Archive,
    about: (Option<TenantId>, MessageId),
    latest: Latest,
) -> Result<Option<Story>, ReadError> {
    tell_each(archive, about, latest, |_, _| Ok(()))
}

/// Also gives the message's record, and each about it.
pub fn tell_each(
    archive: &mut Archive,
    (tenant, id): (Option<TenantId>, MessageId),
    latest: Latest,
    mut take: impl FnMut(&mut Archive, &Found<'_>) -> Result<(), ReadError>,
) -> Result<Option<Story>, ReadError> {
    let Some((record, event)) =
        archive.message(id)?.filter(|(_, event)| tenant.is_none_or(|tenant| event.tenant == tenant.0))
    else {
        return Ok(None);
    };
    let (at, actor, is_queued) = (Timestamp(record.at_micros), event.actor, event.queue != NO_QUEUE);
    let owner = event.tenant;
    let mut story = Story {
        id: id.to_string(),
        to: event.address.to_owned(),
        source: event.source.to_owned(),
        state: if is_queued { "queued" } else { "written" },
        attempts: 0,
        expires_at: (event.expires_at != u64::MAX).then(|| Timestamp(event.expires_at).to_string()),
        history: Vec::new(),
        waits_in: is_queued.then_some(event.queue),
        queue: event.queue,
        is_dead: false,
    };
    story.add(archive, at, actor, Step::named(if is_queued { "queued" } else { "published" }))?;

    // The reader above may have had the record from before a cut, and then the story would lack its end.
    let mut is_in_log = false;
    Search::for_message(archive, id, latest)?.follow(|found| {
        let Found { position, record, event, .. } = found;
        let is_live = |story: &Story| story.waits_in.is_some() || story.state == "sent";
        let is_about_it = match event {
            _ if position.0 <= id.position() => false,
            Event::Purged(purge) => story.waits_in == Some(purge.queue),
            Event::TenantDropped(dropped) => dropped.tenant == owner && is_live(&story),
            _ => event.message() == Some(id.position()),
        };
        if is_about_it {
            story.follow(archive, Timestamp(record.at_micros), &event)?;
        }
        is_in_log |= position.0 == id.position();
        if is_about_it || position.0 == id.position() {
            take(archive, &found)?;
        }
        Ok(is_live(&story))
    })?;
    Ok(is_in_log.then_some(story))
}

impl Story {
    fn follow(&mut self, archive: &mut Archive, at: Timestamp, event: &Event<'_>) -> Result<(), ReadError> {
        let because = |event, reason| Step { reason: Some(reason), ..Step::named(event) };
        let (actor, step) = match *event {
            Event::Repeated(event) => return self.add(archive, at, event.actor, Step::named("duplicate")),
            Event::CallEnded(event) => {
                return self.add(
                    archive,
                    at,
                    event.actor,
                    Step::named(if event.is_answered { "answered" } else { "timed_out" }),
                );
            }
            Event::Erased(event) if event.record == event.message => {
                return self.add(archive, at, event.actor, Step::named("erased"));
            }
            Event::TenantDropped(_) => (ActorId::BROKER.0, because("purged", "tenant_removed")),
            Event::Withheld(event) => {
                return self.add(archive, at, event.actor, because("withheld", event.why.name()));
            }
            Event::FannedOut(event) => {
                self.attempts = 1;
                return event
                    .actors()
                    .try_for_each(|actor| self.add(archive, at, actor, Step::named("written")));
            }
            Event::Sent(event) => (event.actor, Step::named("sent")),
            Event::Leased(event) => (
                event.actor,
                Step { lease_until: Some(Timestamp(event.until).to_string()), ..Step::named("sent") },
            ),
            Event::Settled(event) => (event.actor, Step::named(event.how.name())),
            Event::Purged(event) => (event.actor, Step::named("purged")),
            Event::Returned(event) => (event.actor, because("returned", event.why.name())),
            Event::Buried(event) => {
                self.queue = event.dead_queue;
                (
                    event.actor,
                    because(
                        if event.cause == Cause::EXPIRED { "expired" } else { "dead" },
                        event.cause.name(),
                    ),
                )
            }
            Event::Reissued(event) => {
                self.queue = event.queue;
                (ActorId::BROKER.0, Step::named("requeued"))
            }
            Event::Requeued(event) => {
                (self.queue, self.is_dead, self.expires_at) = (event.queue, false, None);
                (event.actor, Step::named("requeued"))
            }
            _ => return Ok(()),
        };
        let is_buried = matches!(event, Event::Buried(_));
        let is_back = matches!(event, Event::Returned(_) | Event::Requeued(_) | Event::Reissued(_));
        self.waits_in = (is_buried || is_back).then_some(self.queue);
        if !self.is_dead {
            self.state = if is_back { "queued" } else { step.event };
            self.attempts += u32::from(step.event == "sent");
        }
        self.is_dead |= is_buried;
        self.add(archive, at, actor, step)
    }

    fn add(&mut self, archive: &mut Archive, at: Timestamp, actor: u64, step: Step) -> Result<(), ReadError> {
        let who = archive.who(ActorId(actor))?;
        let who = (ActorId(actor) != ActorId::BROKER).then(|| By {
            client: who.principal.clone(),
            protocol: who.protocol.clone(),
            remote: who.remote.clone(),
            actor: ActorId(actor).to_string(),
        });
        self.history.push(Step { at: at.to_string(), who, ..step });
        Ok(())
    }
}

impl Step {
    fn named(event: &'static str) -> Self {
        Self { event, ..Self::default() }
    }
}
