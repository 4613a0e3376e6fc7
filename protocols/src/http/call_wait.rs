//! Opens or joins a call, and waits for its outcome.

use super::response::{Manner, Problem, Response};
use super::step::Step;
use super::waiter::{Interruption, Waiter};
use crate::context::Context;
use crate::model::{
    CallState, CallView, Command, Notice, Outcome, Publication, ShardIndex, SubscriptionNumber, Terms, Tick,
};

pub(crate) struct CallWait<F> {
    watch: SubscriptionNumber,
    ended: Option<Box<CallView>>,
    interruption: Option<Interruption>,
    finish: F,
}

impl<F: Fn(&CallView) -> Response + 'static> CallWait<F> {
    /// The shard keeps the deadline, so the wait has no timer.
    pub fn start(
        cx: &mut Context<'_>,
        shard: ShardIndex,
        (message, terms): (Publication<'_>, Terms<'_>),
        finish: F,
    ) -> Step {
        let watch = cx.session.next_subscription();
        cx.ask(shard, Command::Call { message, terms, watch: Some(watch) }, None);
        Step::Wait(Box::new(Self { watch, ended: None, interruption: None, finish }))
    }
}

impl<F: Fn(&CallView) -> Response> Waiter for CallWait<F> {
    fn handle_notice(&mut self, notice: Notice<'_>) {
        if let Notice::CallEnded(watch, view) = notice
            && watch == self.watch
        {
            self.ended = Some(view);
        }
    }

    fn interrupt(&mut self, cause: Interruption) {
        // A client that has only stopped sending may still read the outcome.
        if cause != Interruption::HungUp {
            self.interruption = Some(cause);
        }
    }

    fn deadline(&self) -> Tick {
        Tick::NEVER
    }

    fn advance(&mut self, cx: &mut Context<'_>, mut outcomes: Vec<Outcome>, _: Manner) -> Option<Step> {
        let response = match (self.ended.take().map(Outcome::Call).or(outcomes.pop()), self.interruption) {
            (_, Some(Interruption::Revoked)) => Problem::revoked().into(),
            (Some(Outcome::Refused(refusal)), _) => Problem::from(refusal).into(),
            (Some(Outcome::Call(view)), _) if view.state != CallState::Open => (self.finish)(&view),
            (_, Some(_)) => {
                Problem::new(503, "the broker is shutting down; the call goes on, so repeat its uuid").into()
            }
            (_, None) => return None,
        };
        cx.leave();
        Some(Step::logged(cx, response))
    }
}
