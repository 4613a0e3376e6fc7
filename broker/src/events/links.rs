//! The earlier records that an event names.

use super::*;

impl FannedOut<'_> {
    pub fn actors(&self) -> impl Iterator<Item = u64> {
        self.recipients.as_chunks().0.iter().copied().map(u64::from_le_bytes)
    }
}

impl Event<'_> {
    /// The earlier message that this is about. The stored indexes depend on it, so an answer never changes.
    #[inline(always)]
    pub fn message(&self) -> Option<u64> {
        match *self {
            Self::Repeated(Repeated { message, .. })
            | Self::Remembered(Remembered { message, .. })
            | Self::Named(Named { message, .. })
            | Self::Sent(Sent { message, .. })
            | Self::Leased(Leased { message, .. })
            | Self::Settled(Settled { message, .. })
            | Self::Returned(Returned { message, .. })
            | Self::Buried(Buried { message, .. })
            | Self::Requeued(Requeued { message, .. })
            | Self::CallOpened(CallOpened { message, .. })
            | Self::CallEnded(CallEnded { message, .. })
            | Self::CallForgotten(CallForgotten { message, .. })
            | Self::CallReplied(CallReplied { message, .. })
            | Self::Withheld(Withheld { message, .. })
            | Self::Reissued(Reissued { message, .. })
            | Self::Notified(Notified { message, .. })
            | Self::FannedOut(FannedOut { message, .. })
            | Self::Erased(Erased { message, .. }) => Some(message),
            _ => None,
        }
    }

    /// Every connection and request that it names.
    pub fn actors(&self) -> impl Iterator<Item = u64> {
        let recipients = if let Self::FannedOut(event) = self { Some(event.actors()) } else { None };
        self.actor().into_iter().chain(recipients.into_iter().flatten())
    }
}
