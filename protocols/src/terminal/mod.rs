//! Payment terminals: their tokens, their STOMP sessions, and the commands sent to them.

mod commands;
pub mod config;
mod link;
mod reports;
mod rest;
mod token;

use std::borrow::Cow;

pub(crate) use commands::is_session_notice;
pub(crate) use link::{Due, Link};
use serde::Serialize;
use serde_json::value::RawValue;
pub(crate) use token::HS256_HEADER;

use crate::backend::{self, Handler};
use crate::context::Context;
use crate::http::{Request, Response, Step};
use crate::json;
use crate::model::TerminalProfile;

/// Serves `/api/v1/` followed by `path`, if that is one of the terminals'.
pub fn route(cx: &mut Context<'_>, request: &Request<'_>, path: &[&str]) -> Option<Step> {
    let (call, handler): (_, Handler) = match path {
        ["oauth", "token"] => ("POST /api/v1/oauth/token", rest::oauth_token),
        ["terminal", "ws-token"] => ("POST /api/v1/terminal/ws-token", rest::ws_token),
        ["terminal", "info"] => ("GET /api/v1/terminal/info", rest::info),
        ["terminal", "requestTerminal"] => ("POST /api/v1/terminal/requestTerminal", commands::request),
        ["terminal", "requestStatus"] => ("POST /api/v1/terminal/requestStatus", commands::status),
        _ => return None,
    };
    cx.serve("terminal", call);
    let authenticate = if path[0] == "oauth" { rest::authenticate_client } else { rest::authenticate };
    Some(match backend::serve(cx, request, (authenticate, handler), Response::problem) {
        Step::Respond(refusal) if refusal.status == 401 && path[0] == "oauth" => {
            refusal.asking_for_basic().into()
        }
        step => step,
    })
}

/// A `configId` in JSON: a number where it is one, as terminals expect.
#[derive(Clone, Copy)]
pub struct ConfigId<'a>(pub &'a str);

impl Serialize for ConfigId<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.parse::<u64>() {
            Ok(number) if number < 1 << 53 && number.to_string() == self.0 => {
                serializer.serialize_u64(number)
            }
            _ => serializer.serialize_str(self.0),
        }
    }
}

/// A terminal's `branchId` as it was given.
pub fn branch_id(profile: &TerminalProfile) -> Option<&RawValue> {
    json::value(profile.branch_id.as_bytes()).ok()
}

/// The branch's name, which is the same for `7` and `"7"`.
fn branch(profile: &TerminalProfile) -> Option<Cow<'_, str>> {
    json::scalar(branch_id(profile)?)
}
