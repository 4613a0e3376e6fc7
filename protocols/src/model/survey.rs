//! What an operator asks of a shard. The answer is JSON.

use serde::{Deserialize, Serialize};

/// A list is of the order's tenant, and has up to `max` items whose keys come `after` that.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Survey {
    Meter,
    /// This node's replica answers, whether it leads or not.
    Replica,
    Queues {
        after: String,
        prefix: String,
        max: usize,
    },
    Tags {
        after: String,
        max: usize,
    },
    Jobs {
        after: String,
        max: usize,
        only_pending: bool,
    },
    Tail(TailQuery),
}

/// The newest records. An empty filter lets all through.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TailQuery {
    /// The end of the last batch that was seen, and the number of records up to there.
    pub after: Option<(u64, u64)>,
    pub tenant: String,
    pub prefix: String,
    pub protocol: String,
    pub kinds: Vec<String>,
    pub max: usize,
}
