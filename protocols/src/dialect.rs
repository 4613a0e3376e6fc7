//! The shape of a protocol that runs over a WebSocket or a plain stream.

use std::time::Duration;

use crate::context::Context;
use crate::host::Limits;
use crate::model::{Message, MessageId, Outcome, ShardIndex, SubscriptionNumber, Tick};
use crate::session::{Ending, Mark};
use crate::websocket::{CloseCode, Opcode};

pub(crate) const TOO_LARGE: &str = "the message is too large (ws_max_message_size)";

/// Turns frames into commands, and their effects into frames.
///
/// Once the session is ending, a dialect gets only the outcomes that it has already asked for.
pub trait Dialect {
    /// The protocol's name in the log.
    fn name(&self) -> &'static str;

    fn open(&mut self, _cx: &mut Context<'_>) {}

    /// A WebSocket message, or the next bytes of a plain stream.
    fn handle_message(&mut self, cx: &mut Context<'_>, opcode: Opcode, bytes: &[u8]);

    /// Outcomes come in the order of [`Context::ask`], whichever shards gave them.
    fn handle_outcome(&mut self, _cx: &mut Context<'_>, _outcome: &Outcome) {}

    fn handle_delivery(&mut self, _cx: &mut Context<'_>, _to: SubscriptionNumber, _message: &Message<'_>) {}

    /// Someone else has settled a message that this connection held.
    fn handle_recall(&mut self, _cx: &mut Context<'_>, _to: SubscriptionNumber, _id: MessageId) {}

    fn handle_available(&mut self, _cx: &mut Context<'_>, _to: SubscriptionNumber, _shard: ShardIndex) {}

    /// The socket has taken a delivery that was marked with [`Context::mark`].
    fn handle_written(&mut self, _cx: &mut Context<'_>, _mark: Mark) {}

    /// Something in the registry has changed that may concern this client.
    fn handle_registry_change(&mut self, _cx: &mut Context<'_>) {}

    /// The fetch that [`Host::fetch_keys`](crate::Host::fetch_keys) asked for has ended.
    fn handle_keys(&mut self, _cx: &mut Context<'_>) {}

    fn handle_timeout(&mut self, _cx: &mut Context<'_>) {}

    /// Goes on with work that waited. It follows each round of outcomes and writes.
    fn resume(&mut self, _cx: &mut Context<'_>) {}

    /// While this holds, the dialect is given no message.
    fn is_busy(&self) -> bool {
        false
    }

    fn deadline(&self, cx: &Context<'_>) -> Tick;

    /// The size of the largest WebSocket message, and what to tell the sender of a larger one.
    fn max_message_bytes(&self, limits: &Limits) -> (usize, &'static str) {
        (limits.max_message_bytes, TOO_LARGE)
    }

    /// The memory that it holds for the client's unfinished work.
    fn buffered_bytes(&self) -> usize {
        0
    }

    /// Frees that memory. The session is ending.
    fn drop_buffers(&mut self) {}

    /// How long the socket may take nothing.
    fn write_timeout(&self, limits: &Limits) -> Duration {
        limits.write_timeout
    }

    /// The close code for a connection that a newer one replaces.
    fn eviction_code(&self) -> CloseCode {
        CloseCode::NORMAL
    }

    /// Adds the protocol's own last words to an ending that the broker or the transport decided on.
    fn explain(&self, _cx: &Context<'_>, ending: Ending) -> Ending {
        ending
    }
}
