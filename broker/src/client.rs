//! Calls a running broker's REST routes, for the command line and the demo.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::Agent;
use ureq::http::Request;

use crate::runtime::client_tls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

#[derive(Clone)]
pub struct Client {
    pub url: String,
    authorization: String,
    /// Where the credential is from, for when it is refused.
    pub origin: String,
    agent: Agent,
}

/// An answer that is no success.
#[derive(Debug, thiserror::Error)]
#[error("the broker answered {status}: {detail}")]
pub struct Refused {
    pub status: u16,
    detail: String,
}

/// Text as one segment of a path, or one value of a query.
pub fn escaped(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

impl Client {
    pub fn new(url: &str, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let url = match url.trim().trim_end_matches('/') {
            url if url.starts_with("http://") || url.starts_with("https://") => url.to_owned(),
            url if url.contains("://") => bail!("the broker's URL starts with http:// or https://"),
            address => format!("http://{address}"),
        };
        let config = Agent::config_builder()
            .tls_config(client_tls(ca_file).context("cannot use --ca-file")?)
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_connect(Some(CONNECT_TIMEOUT));
        Ok(Self {
            url,
            authorization: String::new(),
            origin: "this credential".to_owned(),
            agent: config.build().into(),
        })
    }

    /// The same broker, with this `Authorization`.
    pub fn showing(&self, scheme: &str, credential: &str) -> Self {
        Self { authorization: format!("{scheme} {}", credential.trim()), ..self.clone() }
    }

    pub fn call(&self, method: &str, path: &str, body: impl AsRef<[u8]>) -> anyhow::Result<Vec<u8>> {
        let request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url))
            .header("authorization", &self.authorization)
            .body(body.as_ref())
            .context("the URL or the credential has a character that HTTP does not allow")?;
        let absent = || {
            format!(
                "no answer from a broker at {}; start one, or check --url and its http or https",
                self.url
            )
        };
        let (mut response, mut bytes) = (self.agent.run(request).with_context(absent)?, Vec::new());
        response.body_mut().as_reader().read_to_end(&mut bytes).context("the broker's answer broke off")?;
        if response.status().is_success() {
            return Ok(bytes);
        }
        if response.status() == 401 {
            bail!("the broker at {} does not take {}", self.url, self.origin);
        }
        let problem: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        let detail = problem["detail"].as_str().map_or_else(|| String::from_utf8_lossy(&bytes), Into::into);
        // The place is one in a request that the user has not seen.
        let detail = detail.split(" at line 1 column ").next().unwrap_or_default();
        let detail = crate::audit::printable(&format!("{detail:.600}"));
        Err(Refused { status: response.status().as_u16(), detail }.into())
    }

    /// An answer without a body is null.
    pub fn json(&self, method: &str, path: &str, body: &Value) -> anyhow::Result<Value> {
        match &self.call(method, path, if body.is_null() { String::new() } else { body.to_string() })?[..] {
            [] => Ok(Value::Null),
            bytes => serde_json::from_slice(bytes).context("the answer is not JSON"),
        }
    }
}
