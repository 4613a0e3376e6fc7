//! A request whose answer waits for something other than an outcome.

use super::response::Manner;
use super::step::Step;
use crate::context::Context;
use crate::model::{Notice, Outcome, Tick};

pub trait Waiter {
    fn handle_notice(&mut self, notice: Notice<'_>);

    fn interrupt(&mut self, cause: Interruption);

    /// [`Self::advance`] is called at this time, if not before.
    fn deadline(&self) -> Tick;

    /// Goes on, once nothing that was asked is outstanding. `None` keeps waiting.
    fn advance(&mut self, cx: &mut Context<'_>, outcomes: Vec<Outcome>, manner: Manner) -> Option<Step>;

    /// The connection is gone.
    fn abandon(&mut self, _cx: &mut Context<'_>) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interruption {
    HungUp,
    ShuttingDown,
    Revoked,
}
