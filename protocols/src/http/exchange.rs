//! The HTTP side of a connection: one request at a time, answered in order.

use std::borrow::Cow;

use httparse::EMPTY_HEADER;

use super::body::Body;
use super::request::{Framing, MAX_HEADERS, Request};
use super::response::{Manner, Problem, Response};
use super::step::Step;
use super::waiter::Interruption;
use crate::context::Context;
use crate::dialect::Dialect;
use crate::json;
use crate::login::BARRED;
use crate::model::{Command, MessageId, Notice, Scope, Tick, Verdict};
use crate::stream::ENVELOPE_BYTES;

pub(crate) struct Exchange {
    state: State,
    manner: Manner,
    /// When the wait for the present request's head or body began.
    since: Tick,
    is_first: bool,
    /// The messages in the unwritten response that no ack will follow.
    carried: Option<(String, Vec<MessageId>)>,
    is_closing: bool,
}

enum State {
    Head,
    Body { head: Vec<u8>, body: Body },
    Answering(Step),
    Over,
}

pub(crate) enum Turn {
    Used(usize),
    Upgraded(usize, Box<dyn Dialect>),
}

impl Exchange {
    pub fn new(now: Tick) -> Self {
        Self {
            state: State::Head,
            manner: Manner::default(),
            since: now,
            is_first: true,
            carried: None,
            is_closing: false,
        }
    }

    /// The next request waits until the last response is on its way.
    pub fn is_paused(&self, cx: &Context<'_>) -> bool {
        matches!(self.state, State::Answering(_))
            || self.carried.is_some()
            || cx.wire.unwritten().len() > ENVELOPE_BYTES
    }

    pub fn is_idle(&self, cx: &Context<'_>) -> bool {
        matches!(self.state, State::Head) && cx.wire.unwritten().is_empty()
    }

    pub fn is_over(&self) -> bool {
        matches!(self.state, State::Over) && self.carried.is_none()
    }

    /// Answers what can be answered, reads what can be read, and says how much of `input` that took.
    pub fn consume(&mut self, cx: &mut Context<'_>, input: &[u8]) -> Turn {
        let mut used = 0;
        loop {
            if let Some(dialect) = self.answer(cx) {
                return Turn::Upgraded(used, dialect);
            }
            if matches!(self.state, State::Over) {
                return Turn::Used(input.len());
            }
            if self.is_paused(cx) || used == input.len() {
                return Turn::Used(used);
            }
            match self.read(cx, &input[used..]) {
                Ok(0) => return Turn::Used(used),
                Ok(size) => used += size,
                Err(problem) => self.give_up(cx, problem),
            }
        }
    }

    pub fn handle_notice(&mut self, cx: &mut Context<'_>, notice: Notice<'_>) {
        match (notice, &mut self.state) {
            (Notice::Done(ticket, outcome), _) => cx.session.record_outcome(ticket, outcome),
            (notice, State::Answering(Step::Wait(waiter))) => waiter.handle_notice(notice),
            _ => {}
        }
    }

    pub fn handle_written(&mut self, cx: &mut Context<'_>) {
        if let Some((address, ids)) = self.carried.take_if(|_| cx.wire.unwritten().is_empty()) {
            for (shard, ids) in cx.by_shard(ids) {
                let (ids, scope) = (Cow::Owned(ids), Scope::Only(&address));
                cx.tell(shard, Command::Settle { ids, verdict: Verdict::Written, scope });
            }
        }
    }

    /// The response will never be written, so its messages stay leased.
    pub fn handle_write_failure(&mut self) {
        self.carried = None;
        self.is_closing = true;
        self.interrupt(Interruption::HungUp);
    }

    pub fn handle_registry_change(&mut self, cx: &mut Context<'_>) {
        if cx.identity().is_revoked(cx.host.registry()) {
            self.interrupt(Interruption::Revoked);
        }
    }

    pub fn interrupt(&mut self, cause: Interruption) {
        if let State::Answering(Step::Wait(waiter)) = &mut self.state {
            waiter.interrupt(cause);
        }
    }

    pub fn abandon(&mut self, cx: &mut Context<'_>) {
        if let State::Answering(Step::Wait(waiter)) = &mut self.state {
            waiter.abandon(cx);
        }
        cx.leave();
    }

    /// The request in hand may or may not have taken effect.
    pub fn handle_outage(&mut self, cx: &mut Context<'_>, reason: &'static str) {
        if matches!(self.state, State::Answering(_)) {
            self.abandon(cx);
            self.manner.keeps_alive = false;
            self.respond(cx, Response::from(Problem::new(503, reason)).retry_after("1"));
        }
    }

    /// Finishes the request in hand, and takes no other.
    pub fn close_soon(&mut self) {
        self.interrupt(Interruption::ShuttingDown);
        self.is_closing = true;
        if matches!(self.state, State::Head) {
            self.state = State::Over;
        }
    }

    pub fn deadline(&self, cx: &Context<'_>) -> Tick {
        let limits = cx.host.limits();
        let idle = limits.http_idle_timeout;
        match &self.state {
            State::Head if self.is_first => self.since + idle.min(limits.handshake_timeout),
            State::Head if cx.wire.unwritten().is_empty() => self.since.max(cx.session.spoke_at) + idle,
            State::Body { .. } => (cx.session.heard_at + idle).min(self.since + limits.http_request_timeout),
            State::Answering(Step::Wait(waiter)) if cx.session.open_tickets() == 0 => waiter.deadline(),
            _ => Tick::NEVER,
        }
    }

    /// A client that has not begun a request is told nothing, since it would take that for its next answer.
    pub fn handle_timeout(&mut self, cx: &mut Context<'_>, has_input: bool) {
        let limits = cx.host.limits();
        let (part, limit) = match self.state {
            State::Head if !has_input => return self.state = State::Over,
            State::Head if self.is_first && limits.handshake_timeout <= limits.http_idle_timeout => {
                ("head", "handshake_timeout_seconds")
            }
            State::Head => ("head", "http.idle_timeout_seconds"),
            State::Body { .. } if cx.host.now() >= self.since + limits.http_request_timeout => {
                ("body", "http.request_timeout_seconds")
            }
            State::Body { .. } => ("body", "http.idle_timeout_seconds"),
            State::Answering(_) | State::Over => return,
        };
        self.give_up(cx, Problem::new(408, format!("the {part} did not arrive in time ({limit})")));
    }

    pub fn buffered_bytes(&self) -> usize {
        if let State::Body { head, body } = &self.state { head.capacity() + body.bytes.capacity() } else { 0 }
    }

    /// Refuses the request that is arriving. One that has been acted on gets its answer first.
    pub fn turn_away(&mut self, cx: &mut Context<'_>, reason: &'static str) {
        match self.state {
            State::Head | State::Body { .. } => self.give_up(cx, Problem::new(503, reason)),
            State::Answering(_) | State::Over => {
                self.is_closing = true;
                self.interrupt(Interruption::HungUp);
            }
        }
    }

    fn read(&mut self, cx: &mut Context<'_>, input: &[u8]) -> Result<usize, Problem> {
        let (mut headers, max_head_bytes) = ([EMPTY_HEADER; MAX_HEADERS], cx.host.limits().max_header_bytes);
        if let State::Body { head, body } = &mut self.state {
            let used = body.consume(input)?;
            if body.is_complete() {
                let (head, body) = (std::mem::take(head), std::mem::take(&mut body.bytes));
                let mut headers = [EMPTY_HEADER; MAX_HEADERS];
                let (request, _) = Request::parse((&head, max_head_bytes), &mut headers)?
                    .expect("this head was complete before");
                self.route(cx, request, &body);
            }
            return Ok(used);
        }
        self.manner = Manner::default();
        let Some((request, size)) = Request::parse((input, max_head_bytes), &mut headers)? else {
            return Ok(0);
        };
        (self.since, self.is_first) = (cx.host.now(), false);
        self.manner = Manner {
            keeps_alive: request.keeps_alive(),
            omits_body: request.method == "HEAD",
            is_http_1_0: request.is_http_1_0,
        };
        let max_bytes = cx.host.limits().max_message_bytes + ENVELOPE_BYTES;
        let (framing, expects_continue) = (request.framing(max_bytes)?, request.expects_continue()?);
        if let Framing::Length(length) = framing
            && let Some(body) = input.get(size..size + length)
        {
            self.route(cx, request, body);
            return Ok(size + length);
        }
        if expects_continue {
            cx.wire.raw().extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        self.state = State::Body { head: input[..size].to_vec(), body: Body::new(framing, max_bytes) };
        Ok(size)
    }

    fn route<'a>(&mut self, cx: &mut Context<'_>, mut request: Request<'a>, body: &'a [u8]) {
        request.body = body;
        (cx.session.identity, cx.session.attempt) = Default::default();
        cx.serve("http", "");
        let is_json =
            json::without_mark(body).trim_ascii_start().first().is_some_and(|byte| b"[{".contains(byte));
        if is_json && json::is_deeper(body, cx.host.limits().max_json_depth) {
            return self.state = State::Answering(Problem::new(400, json::TOO_DEEP).into());
        }
        self.state = State::Answering(cx.host.router()(cx, &request));
    }

    /// Runs the route as far as the outcomes allow.
    fn answer(&mut self, cx: &mut Context<'_>) -> Option<Box<dyn Dialect>> {
        while matches!(self.state, State::Answering(_)) {
            let outcomes = cx.session.all_outcomes()?;
            let State::Answering(step) = std::mem::replace(&mut self.state, State::Head) else { break };
            match step {
                Step::Respond(_) if cx.is_barred() => {
                    self.respond(cx, Response::from(Problem::new(429, BARRED)).retry_after("60"))
                }
                Step::Respond(response) => self.respond(cx, response),
                Step::After(next) => self.state = State::Answering(next(cx, outcomes)),
                Step::Wait(mut waiter) => {
                    let Some(next) = waiter.advance(cx, outcomes, self.manner) else {
                        self.state = State::Answering(Step::Wait(waiter));
                        break;
                    };
                    self.state = State::Answering(next);
                }
                Step::Sent { keeps_alive } => self.finish(cx, keeps_alive),
                Step::Upgrade(..) if self.is_closing => {
                    self.respond(cx, Problem::new(503, "the broker is shutting down").into());
                }
                Step::Upgrade(handshake, dialect) => {
                    handshake.write(cx.wire.raw());
                    (cx.wire.is_websocket, cx.wire.is_sockjs) = (true, handshake.is_sockjs);
                    return Some(dialect);
                }
            }
        }
        None
    }

    fn respond(&mut self, cx: &mut Context<'_>, mut response: Response) {
        if let Some(origin) = cx.session.origin.take() {
            response =
                response.with_echo("Access-Control-Allow-Origin", &origin).with_header("Vary", "Origin");
        }
        self.manner.keeps_alive &= !self.is_closing;
        response.write(cx.wire.raw(), self.manner, cx.host.wall());
        self.carried = response.carries;
        self.finish(cx, true);
    }

    fn finish(&mut self, cx: &Context<'_>, may_go_on: bool) {
        self.since = cx.host.now();
        self.state =
            if may_go_on && self.manner.keeps_alive && !self.is_closing { State::Head } else { State::Over };
    }

    /// After a request whose end is unknown, nothing more can be read.
    fn give_up(&mut self, cx: &mut Context<'_>, problem: Problem) {
        self.manner.keeps_alive = false;
        self.respond(cx, problem.into());
    }
}
