//! `GET /v1/notifications`: what the log has, oldest first.

use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::token::{self, Doubt};
use super::{address_of, home, notification};
use crate::backend;
use crate::context::Context;
use crate::http::{Interruption, Manner, Problem, Request, Response, Step, Waiter};
use crate::model::{Command, HistoryQuery, MessageId, Notice, Outcome, Tick, Timestamp};

struct Listing {
    query: HistoryQuery,
    /// The caller's token, until it is verified.
    token: Option<String>,
    awaits_keys: bool,
    has_fetched: bool,
    items: Vec<Vec<u8>>,
}

pub fn list(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let bearer = request.bearer().unwrap_or_default();
    let is_backend = cx.login_grant(bearer).is_some();
    let query = read_query(request).and_then(|query| {
        if is_backend { backend::authenticate(cx, request).map(|()| query) } else { Ok(query) }
    });
    Ok(query.map_or_else(Step::from, |query| {
        let token = (!is_backend).then(|| bearer.to_owned());
        Step::Wait(Box::new(Listing {
            query,
            token,
            awaits_keys: false,
            has_fetched: false,
            items: Vec::new(),
        }))
    }))
}

impl Waiter for Listing {
    fn handle_notice(&mut self, notice: Notice<'_>) {
        match notice {
            Notice::Deliver(_, message) => self.items.push(notification(message)),
            Notice::KeysFetched => (self.awaits_keys, self.has_fetched) = (false, true),
            _ => {}
        }
    }

    fn interrupt(&mut self, _: Interruption) {}

    fn deadline(&self) -> Tick {
        Tick::NEVER
    }

    fn advance(&mut self, cx: &mut Context<'_>, mut outcomes: Vec<Outcome>, _: Manner) -> Option<Step> {
        match outcomes.pop() {
            Some(Outcome::Refused(refusal)) => return Some(Problem::from(refusal).into()),
            Some(outcome) => return Some(self.page(outcome.count()).into()),
            None if self.awaits_keys => return None,
            None => {}
        }
        match self.token.as_ref().map(|token| token::verify(cx, token, self.has_fetched)) {
            Some(Err(Doubt::Refused(reason))) => {
                cx.reject(reason);
                return Some(Problem::new(401, reason).into());
            }
            Some(Err(Doubt::NeedsKeys(url))) => {
                cx.host.fetch_keys(&url);
                self.awaits_keys = true;
                return None;
            }
            Some(Ok(pass)) => {
                self.query.user = Some(pass.identity.principal.to_string());
                cx.identify(pass.identity);
            }
            None => {}
        }
        cx.ask(home(cx), Command::History(Box::new(self.query.clone())), None);
        None
    }
}

impl Listing {
    /// `next` is where to go on, or zero at the end.
    fn page(&self, next: u64) -> Response {
        let cursor = if next == 0 { "null".to_owned() } else { format!("\"{}\"", MessageId(next)) };
        let body =
            [br#"{"items":["#, &self.items.join(&b',')[..], br#"],"nextCursor":"#, cursor.as_bytes(), b"}"]
                .concat();
        Response::bytes(200, "application/json", body)
    }
}

fn read_query(request: &Request<'_>) -> Result<HistoryQuery, Problem> {
    let given = |name: &str| request.query(name).filter(|text| !text.is_empty());
    let since = given("since").map(|text| {
        time(&text).ok_or_else(|| Problem::new(400, "`since` is a time such as 2031-01-15T10:29:00Z"))
    });
    let cursor = given("cursor").map(|text| {
        MessageId::parse(&text)
            .ok_or_else(|| Problem::new(400, "`cursor` is a nextCursor, or a notification's id"))
    });
    Ok(HistoryQuery {
        since: since.transpose()?.unwrap_or_default(),
        after: cursor.transpose()?.map_or(0, MessageId::position),
        address: given("channel").map(|channel| address_of(&channel)).transpose()?,
        user: given("userId").map(Into::into),
        limit: request.count("limit", 100, 1000)?,
    })
}

/// An offset's plus sign that was not escaped has become a space.
fn time(text: &str) -> Option<Timestamp> {
    let with_plus =
        || text.rsplit_once(' ').and_then(|(time, offset)| format!("{time}+{offset}").parse().ok());
    let in_utc = || Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    let moment = text.parse::<jiff::Timestamp>().ok().or_else(with_plus).or_else(in_utc)?;
    Some(Timestamp(moment.as_microsecond().try_into().unwrap_or(0)))
}
