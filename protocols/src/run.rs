//! Acks that a client has sent in a row. They reach their shard as one order.

use compact_str::CompactString;
use smallvec::SmallVec;

use crate::model::{Command, MessageId, Scope, ShardIndex, Verdict};

const USUAL_IDS: usize = 64;

#[derive(Default)]
pub(crate) struct Run {
    ids: SmallVec<[MessageId; 1]>,
    /// What they share, while there are any. The text is the address of [`Scope::Only`].
    terms: Option<(ShardIndex, Verdict, Option<CompactString>)>,
}

impl Run {
    pub fn of(id: MessageId, (shard, verdict, scope): (ShardIndex, Verdict, Scope<'_>)) -> Self {
        let address = if let Scope::Only(address) = scope { Some(address.into()) } else { None };
        Self { ids: [id].into(), terms: Some((shard, verdict, address)) }
    }

    pub fn is_empty(&self) -> bool {
        self.terms.is_none()
    }

    /// Adds the id, if it has the same terms as those before it.
    #[inline(always)]
    pub fn join(&mut self, id: MessageId, terms: (ShardIndex, Verdict, Scope<'_>)) -> bool {
        let fits = self.terms() == Some(terms);
        if fits {
            if !self.ids.spilled() {
                self.ids.grow(USUAL_IDS);
            }
            self.ids.push(id);
        }
        fits
    }

    pub fn command(&self) -> Option<(ShardIndex, Command<'_>)> {
        let (shard, verdict, scope) = self.terms()?;
        Some((shard, Command::Settle { ids: self.ids[..].into(), verdict, scope }))
    }

    #[inline(always)]
    fn terms(&self) -> Option<(ShardIndex, Verdict, Scope<'_>)> {
        let (shard, verdict, address) = self.terms.as_ref()?;
        Some((*shard, *verdict, address.as_deref().map_or(Scope::Backend, Scope::Only)))
    }
}
