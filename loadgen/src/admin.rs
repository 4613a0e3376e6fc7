//! The calls to the admin API that make and remove a run's tenant.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use ureq::http::{Response, StatusCode};
use ureq::{Agent, Body};

const TIMEOUT: Duration = Duration::from_secs(30);

/// Whether the broker at `address` has recovered and takes requests.
pub fn is_ready(address: SocketAddr) -> bool {
    let answer = agent().get(format!("http://{address}/readyz")).call();
    answer.is_ok_and(|response| response.status() == StatusCode::OK)
}

pub struct Admin {
    agent: Agent,
    address: SocketAddr,
    authorization: String,
}

impl Admin {
    pub fn new(address: SocketAddr, token: &str) -> Self {
        Self { agent: agent(), address, authorization: format!("Bearer {token}") }
    }

    pub fn create_tenant(&self, tenant: &str) -> Result<()> {
        self.put(tenant, "{}").map(drop).context("cannot create a tenant")
    }

    /// Returns the key's secret.
    pub fn create_service_key(&self, tenant: &str) -> Result<String> {
        #[derive(Deserialize)]
        struct Key {
            secret: String,
        }
        let answer = self
            .put(&format!("{tenant}/keys/load"), r#"{"role":"service"}"#)
            .context("cannot create a service key")?;
        let key: Key = serde_json::from_str(&answer).context("the new service key has no secret")?;
        Ok(key.secret)
    }

    pub fn delete_tenant(&self, tenant: &str) -> Result<()> {
        let request = self.agent.delete(self.url(tenant)).header("authorization", &self.authorization);
        self.body_of(request.call()).map(drop).with_context(|| format!("cannot delete the tenant {tenant}"))
    }

    fn put(&self, path: &str, json: &str) -> Result<String> {
        let request = self.agent.put(self.url(path)).header("authorization", &self.authorization);
        self.body_of(request.content_type("application/json").send(json))
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}/admin/v1/tenants/{path}", self.address)
    }

    fn body_of(&self, answer: Result<Response<Body>, ureq::Error>) -> Result<String> {
        let mut response = answer.with_context(|| format!("no answer from a broker at {}", self.address))?;
        let body = response.body_mut().read_to_string()?;
        match response.status() {
            status if status.is_success() => Ok(body),
            StatusCode::UNAUTHORIZED => bail!("the broker at {} refused the admin token", self.address),
            status => bail!("the broker answered {status}: {body:.300}"),
        }
    }
}

/// The admin token goes to the given address only: through no proxy, and after no redirect.
fn agent() -> Agent {
    let config = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
    config.timeout_global(Some(TIMEOUT)).build().into()
}
