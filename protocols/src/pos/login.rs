//! Which tills get a connection, and keep it.

use super::dialect::Pos;
use super::messages::{Error, Incoming, string};
use crate::context::Context;
use crate::http::{Problem, Request, Response, Step};
use crate::json;
use crate::model::Restaurant;
use crate::session::{Ending, Identity};
use crate::websocket::{CloseCode, Handshake};

pub(super) const UNAUTHORIZED: CloseCode = CloseCode(4401);
pub(super) const CONFLICT: CloseCode = CloseCode(4409);
const UNAVAILABLE: CloseCode = CloseCode(4503);

pub fn upgrade(cx: &mut Context<'_>, request: &Request<'_>) -> Step {
    if cx.host.registry().is_in_maintenance {
        return Response::from(Problem::new(503, "the broker is in maintenance")).retry_after("120").into();
    }
    Handshake::check(request, &[])
        .map_or_else(Step::Respond, |handshake| Step::upgrade(handshake, Pos::default()))
}

/// Checks a connection's first message, and gives the restaurant as it is now.
pub(super) fn authorize(cx: &mut Context<'_>, bytes: &[u8]) -> Result<Restaurant, Error> {
    let message = json::object::<Incoming<'_>>(bytes)
        .ok()
        .filter(|it| string(it.r#type).as_deref() == Some("auth-request"));
    let message = message.ok_or(Error::unauthorized("The first message must be an auth-request"))?;
    let holder = string(message.api_key)
        .and_then(|key| cx.host.registry().api_key_holder(&cx.login_fingerprint(&key)));
    let (tenant, id) = holder.ok_or(Error::unauthorized("Invalid API key"))?;
    let restaurant = tenant.restaurants[id].clone();
    if message.pos_id.and_then(json::scalar).as_deref() != Some(&restaurant.pos_id) {
        return Err(Error { message: "Invalid Pos-Id", code: "POS_UNKNOWN" });
    }
    cx.identify(Identity::of_client(tenant, id));
    Ok(restaurant)
}

pub(super) fn own_restaurant<'a>(cx: &'a Context<'_>) -> Option<&'a Restaurant> {
    cx.tenant()?.restaurants.get(cx.identity().principal.as_str())
}

/// Why a connection that logged in as `admitted`, or has yet to, cannot stay.
pub(super) fn obstacle(cx: &Context<'_>, admitted: Option<&Restaurant>) -> Option<Ending> {
    let is_same = |then: &Restaurant| {
        own_restaurant(cx).is_some_and(|now| (&now.pos_id, now.api_key) == (&then.pos_id, then.api_key))
    };
    if admitted.is_some_and(|admitted| !is_same(admitted)) {
        return Some(Ending::by_broker(UNAUTHORIZED, "the API key was revoked"));
    }
    cx.host
        .registry()
        .is_in_maintenance
        .then(|| Ending::by_broker(UNAVAILABLE, "the broker is in maintenance"))
}
