//! What a route does next.

use super::response::{Problem, Response, title};
use super::waiter::Waiter;
use crate::context::Context;
use crate::dialect::Dialect;
use crate::model::{Command, Frame, Outcome, Timestamp};
use crate::websocket::Handshake;

type Continuation = Box<dyn FnOnce(&mut Context<'_>, Vec<Outcome>) -> Step>;

/// Gives an error the form that a route's callers know.
pub type Fail = fn(Timestamp, Problem) -> Response;

pub enum Step {
    Respond(Response),
    /// Waits for the outcomes of all that was asked, and gets them in that order.
    After(Continuation),
    Wait(Box<dyn Waiter>),
    /// A waiter has written the response itself.
    Sent {
        keeps_alive: bool,
    },
    Upgrade(Handshake, Box<dyn Dialect>),
}

impl Step {
    pub fn after(next: impl FnOnce(&mut Context<'_>, Vec<Outcome>) -> Self + 'static) -> Self {
        Self::After(Box::new(next))
    }

    /// Waits for the one command that was asked, and answers a refusal through `fail`.
    pub fn then(fail: Fail, next: impl FnOnce(&mut Context<'_>, Outcome) -> Self + 'static) -> Self {
        Self::after(move |cx, mut outcomes| match outcomes.pop().expect("the route has asked") {
            Outcome::Refused(refusal) => Self::Respond(fail(cx.host.wall(), refusal.into())),
            outcome => next(cx, outcome),
        })
    }

    /// Logs the response to a known caller, and then sends it. The log gets only the status: the body
    /// may hold a token, or quote the request.
    pub fn logged(cx: &mut Context<'_>, response: impl Into<Response>) -> Self {
        let response = response.into();
        let mut digits = itoa::Buffer::new();
        let reply = Frame::new(digits.format(response.status), title(response.status));
        cx.ask(cx.home(), Command::Note(None), Some(reply));
        Self::after(|_, _| Self::Respond(response))
    }

    pub(crate) fn upgrade(handshake: Handshake, dialect: impl Dialect + 'static) -> Self {
        Self::Upgrade(handshake, Box::new(dialect))
    }
}

impl From<Response> for Step {
    fn from(response: Response) -> Self {
        Self::Respond(response)
    }
}

impl From<Problem> for Step {
    fn from(problem: Problem) -> Self {
        Self::Respond(problem.into())
    }
}
