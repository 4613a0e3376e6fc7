//! The broker's own HTTP requests: callbacks, and fetching keys.
//!
//! Each URL with work has a thread and a short queue of its own. So its requests keep their order, and
//! one that hangs holds up no core and no other URL.

mod client;
mod policy;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;
pub use policy::AddressPolicy;
use tillwire_protocols::notify::KeySet;

pub use self::client::{Client, client_tls};
use super::admission::Admission;
use super::post::PostOffice;
use super::{Report, spawn};
use crate::engine::Mail;
use crate::shard::{CoreIndex, Errand};

const MAX_WAITING: usize = 256;
/// A replaced listener keeps its lane until that is empty. These keep one till from taking its tenant's
/// lanes, one tenant from taking all the listeners', and listeners from taking those for keys.
const MAX_LANES_PER_READER: usize = 20;
const MAX_LANES_PER_TENANT: usize = 512;
const MAX_LISTENER_LANES: usize = 2048;

/// A URL, and the tenant whose listener it is. Keys have no tenant.
type Lane = (Option<Arc<str>>, String);

/// The reader that opened a lane, and the errands behind the one that its thread is running.
type Backlog = (Option<Arc<str>>, VecDeque<Errand>);

struct Outbound {
    client: Client,
    post: PostOffice,
    admission: Admission,
    lanes: Mutex<HashMap<Lane, Backlog>>,
}

/// Starts the thread that hands errands out. It is not a core, so the lanes' threads are pinned to no CPU.
pub fn start(
    client: Client,
    post: &PostOffice,
    admission: &Admission,
    reporter: &Sender<Report>,
) -> anyhow::Result<Sender<Errand>> {
    let outbound = Arc::new(Outbound {
        client,
        post: post.clone(),
        admission: admission.clone(),
        lanes: Mutex::default(),
    });
    let (sender, errands) = mpsc::channel();
    let own_reporter = reporter.clone();
    spawn("outbound".to_owned(), reporter, move || {
        errands.iter().for_each(|errand| outbound.hand_out(errand, &own_reporter));
        Ok(())
    })?;
    Ok(sender)
}

impl Outbound {
    fn hand_out(self: &Arc<Self>, errand: Errand, reporter: &Sender<Report>) {
        let (lane, reader) = match &errand {
            Errand::Callback { id, url, .. } => {
                ((Some(id.tenant_name.clone()), url.clone()), Some(id.reader.clone()))
            }
            Errand::FetchKeys { url, .. } => ((None, url.clone()), None),
        };
        let mut lanes = self.lanes();
        match lanes.get_mut(&lane) {
            Some((_, waiting)) if waiting.len() < MAX_WAITING => return waiting.push_back(errand),
            Some(_) => return self.fail(errand, "too many requests are waiting for this URL"),
            None => {}
        }
        let of_tenant = || lanes.iter().filter(|((tenant, _), _)| *tenant == lane.0);
        let is_in_share = lanes.len() < MAX_LISTENER_LANES
            && of_tenant().filter(|(_, (opener, _))| *opener == reader).count() < MAX_LANES_PER_READER;
        let has_room = of_tenant().count() < MAX_LANES_PER_TENANT && (reader.is_none() || is_in_share);
        if !has_room || !self.admission.try_enter() {
            return self.fail(errand, "too many requests are in flight");
        }
        let (outbound, own) = (self.clone(), lane.clone());
        let work = move || {
            outbound.work(&own);
            Ok(())
        };
        // The thread waits for the lock, and so finds its errand.
        if spawn("outbound-url".to_owned(), reporter, work).is_ok() {
            lanes.insert(lane, (reader, VecDeque::from([errand])));
        } else {
            self.admission.leave();
            self.fail(errand, "no thread could be started");
        }
    }

    fn work(&self, lane: &Lane) {
        while let Some(errand) = self.next(lane) {
            let run = || match &errand {
                Errand::Callback { url, body, .. } => {
                    self.client.post(url, body).map(|status| (status, Vec::new()))
                }
                Errand::FetchKeys { url, delay, .. } => {
                    std::thread::sleep(*delay);
                    self.client.get(url).map(|body| (200, body))
                }
            };
            // The client panics if it cannot start its resolver's thread.
            match catch_unwind(AssertUnwindSafe(run)) {
                Ok(result) => self.report(errand, result.map_err(|error| error.to_string())),
                Err(_) => self.fail(errand, "the request could not be made"),
            }
        }
        self.admission.leave();
    }

    fn next(&self, lane: &Lane) -> Option<Errand> {
        let mut lanes = self.lanes();
        lanes.get_mut(lane)?.1.pop_front().or_else(|| lanes.remove(lane)?.1.pop_front())
    }

    fn fail(&self, errand: Errand, why: &str) {
        self.report(errand, Err(why.to_owned()));
    }

    fn report(&self, errand: Errand, result: Result<(u16, Vec<u8>), String>) {
        match errand {
            Errand::Callback { id, url, .. } => {
                let core = CoreIndex::of(id.shard, self.post.core_count());
                self.post.post(core, Mail::CalledBack(id, url, result.map(|(status, _)| status)));
            }
            Errand::FetchKeys { core, url, .. } => {
                let keys = result.and_then(|(_, body)| {
                    KeySet::parse(&body).ok_or_else(|| "the answer is no JWKS".to_owned())
                });
                // The rest of the URL is sealed with the tenant's other token rules.
                let host = url
                    .split('/')
                    .nth(2)
                    .and_then(|authority| authority.split(['?', '#']).next()?.rsplit('@').next());
                let keys = keys.inspect_err(|error| {
                    tracing::warn!("cannot fetch keys from {:?}: {error:?}", host.unwrap_or_default())
                });
                self.post.post(core, Mail::Keys(url, keys.ok()));
            }
        }
    }

    fn lanes(&self) -> MutexGuard<'_, HashMap<Lane, Backlog>> {
        self.lanes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
