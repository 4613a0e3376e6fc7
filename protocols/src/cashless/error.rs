//! The API's errors.

use std::borrow::Cow;

use serde::Serialize;

use crate::http::{Problem, Response};
use crate::json::JsonError;
use crate::model::Refusal;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Error {
    #[serde(skip)]
    status: u16,
    #[serde(skip)]
    allowed: Option<&'static str>,
    error_code: Cow<'static, str>,
    error_message: String,
}

impl Error {
    /// The codes that have no status of their own get 400.
    pub(super) fn new(error_code: &'static str, message: impl Into<String>) -> Self {
        let status = match error_code {
            "ResourceNotFound" | "NoTagPresent" => 404,
            "MethodNotAllowed" => 405,
            "ResourceAlreadyExists" => 409,
            "UnknownError" => 500,
            "ApiNotActive" => 503,
            _ => 400,
        };
        Self {
            status,
            allowed: None,
            error_code: error_code.into(),
            error_message: Problem::new(status, message).detail,
        }
    }

    pub(super) fn bad_request(message: impl Into<String>) -> Self {
        Self::new("BadRequest", message)
    }

    pub(super) fn not_found(message: &str) -> Self {
        Self::new("ResourceNotFound", message)
    }

    pub(super) fn not_active(message: &str) -> Self {
        Self::new("ApiNotActive", message)
    }

    pub(super) fn method_not_allowed(call: &'static str) -> Self {
        let allowed = call.split(' ').next();
        Self {
            allowed,
            ..Self::new("MethodNotAllowed", format!("This path takes {}", allowed.unwrap_or_default()))
        }
    }
}

impl From<Error> for Response {
    fn from(error: Error) -> Self {
        error
            .allowed
            .into_iter()
            .fold(Self::json(error.status, &error), |response, method| response.with_header("Allow", method))
    }
}

impl From<JsonError> for Error {
    fn from(error: JsonError) -> Self {
        Self::bad_request(format!("The body cannot be used: {error}"))
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::new(
            if refusal == Refusal::DiskFull { "ApiNotActive" } else { "UnknownError" },
            refusal.to_string(),
        )
    }
}

/// The form in which a ledger's error passes between nodes.
pub(super) mod with_status {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Error;

    pub fn serialize<S: Serializer>(error: &Error, out: S) -> Result<S::Ok, S::Error> {
        (error.status, &error.error_code, &error.error_message).serialize(out)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Error, D::Error> {
        let (status, error_code, error_message) = Deserialize::deserialize(from)?;
        Ok(Error { status, allowed: None, error_code, error_message })
    }
}
