//! A shard's queues, by number and by address.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize, Serializer};
use tillwire_protocols::model::{Address, Class, TenantId};

use super::backlog::Backlog;

/// Names a queue on one shard, until it is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct QueueNumber(pub u32);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Queue {
    pub tenant: TenantId,
    pub tenant_name: Arc<str>,
    pub address: Arc<str>,
    pub is_mailbox: bool,
    pub backlog: Backlog,
    /// How many of its messages are out, and how many of those under a lease.
    pub held: usize,
    pub leased: usize,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(from = "Vec<Option<Queue>>")]
pub struct Queues {
    slots: Vec<Option<Queue>>,
    vacant: BTreeSet<QueueNumber>,
    by_address: HashMap<TenantId, HashMap<Arc<str>, QueueNumber>>,
    /// The depths of each tenant's queues, added up.
    depths: HashMap<TenantId, usize>,
    /// Messages come in runs for one queue, and each asks for it twice.
    last_found: Cell<u32>,
}

impl Queues {
    pub fn find(&self, tenant: TenantId, address: &str) -> Option<QueueNumber> {
        let last = QueueNumber(self.last_found.get());
        if self.get(last).is_some_and(|queue| queue.tenant == tenant && *queue.address == *address) {
            return Some(last);
        }
        self.by_address.get(&tenant)?.get(address).copied().inspect(|found| self.last_found.set(found.0))
    }

    pub fn get(&self, number: QueueNumber) -> Option<&Queue> {
        self.slots.get(number.0 as usize)?.as_ref()
    }

    pub fn get_mut(&mut self, number: QueueNumber) -> Option<&mut Queue> {
        self.slots.get_mut(number.0 as usize)?.as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (QueueNumber, &Queue)> {
        (0..).zip(&self.slots).filter_map(|(number, slot)| Some((QueueNumber(number), slot.as_ref()?)))
    }

    pub fn tenants(&self) -> impl Iterator<Item = TenantId> {
        self.by_address.keys().copied()
    }

    pub fn of_tenant(&self, tenant: TenantId) -> impl Iterator<Item = QueueNumber> {
        self.by_address.get(&tenant).into_iter().flat_map(|queues| queues.values().copied())
    }

    pub fn count(&self) -> usize {
        self.slots.len() - self.vacant.len()
    }

    pub fn count_of(&self, tenant: TenantId) -> usize {
        self.by_address.get(&tenant).map_or(0, HashMap::len)
    }

    pub fn depth_of(&self, tenant: TenantId) -> usize {
        self.depths.get(&tenant).copied().unwrap_or(0)
    }

    pub fn total_depth(&self) -> usize {
        self.depths.values().sum()
    }

    /// Follows a message that joins or leaves a tenant's queues. A move among them changes nothing.
    #[inline(always)]
    pub(super) fn count_messages(&mut self, queue: QueueNumber, change: isize) -> Option<()> {
        let tenant = self.get(queue)?.tenant;
        let depth = self.depths.get_mut(&tenant)?;
        depth.checked_add_signed(change).map(|changed| *depth = changed)
    }

    /// The number that the next queue must get.
    pub fn next_number(&self) -> QueueNumber {
        self.vacant.first().copied().unwrap_or(QueueNumber(self.slots.len() as u32))
    }

    pub(super) fn open(
        &mut self,
        number: QueueNumber,
        tenant: TenantId,
        tenant_name: &str,
        address: &str,
    ) -> Option<()> {
        if number != self.next_number() || self.find(tenant, address).is_some() {
            return None;
        }
        if !self.vacant.remove(&number) {
            self.slots.push(None);
        }
        let is_mailbox = matches!(Address::parse(address).ok()?.class, Class::Mailbox(_));
        let (tenant_name, address, backlog) =
            (tenant_name.into(), Arc::<str>::from(address), Backlog::default());
        self.by_address.entry(tenant).or_default().insert(address.clone(), number);
        self.depths.entry(tenant).or_default();
        self.slots[number.0 as usize] =
            Some(Queue { tenant, tenant_name, address, is_mailbox, backlog, held: 0, leased: 0 });
        Some(())
    }

    pub(super) fn close(&mut self, number: QueueNumber) -> Option<Queue> {
        let queue = self.slots.get_mut(number.0 as usize)?.take()?;
        self.vacant.insert(number);
        let siblings = self.by_address.get_mut(&queue.tenant)?;
        siblings.remove(&queue.address);
        if siblings.is_empty() {
            self.by_address.remove(&queue.tenant);
            self.depths.remove(&queue.tenant);
        }
        Some(queue)
    }
}

impl Serialize for Queues {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.slots.serialize(out)
    }
}

impl From<Vec<Option<Queue>>> for Queues {
    fn from(slots: Vec<Option<Queue>>) -> Self {
        let mut queues = Self::default();
        for (number, slot) in (0..).map(QueueNumber).zip(&slots) {
            match slot {
                Some(queue) => {
                    queues.by_address.entry(queue.tenant).or_default().insert(queue.address.clone(), number);
                    *queues.depths.entry(queue.tenant).or_default() += queue.depth();
                }
                None => queues.vacant.extend([number]),
            }
        }
        Self { slots, ..queues }
    }
}

impl Queue {
    pub fn depth(&self) -> usize {
        self.backlog.len() + self.held
    }
}

impl Index<QueueNumber> for Queues {
    type Output = Queue;

    fn index(&self, number: QueueNumber) -> &Queue {
        self.get(number).expect("a queue is open while anything refers to it")
    }
}

impl IndexMut<QueueNumber> for Queues {
    fn index_mut(&mut self, number: QueueNumber) -> &mut Queue {
        self.get_mut(number).expect("a queue is open while anything refers to it")
    }
}
