//! A run's own tenant, and the REST calls that set it up and remove it.

use std::cell::Cell;
use std::rc::Rc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use ureq::Agent;
use ureq::http::{HeaderValue, Method, Request, StatusCode};

use crate::{StompLogin, Target};

const TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// Whether the broker has recovered and takes requests.
pub fn is_ready(target: &Target) -> bool {
    let mut answers =
        target.nodes().iter().map(|node| node.agent(TIMEOUT).get(format!("{node}/readyz")).call());
    answers.all(|answer| answer.is_ok_and(|response| response.status() == StatusCode::OK))
}

/// The run makes every secret itself, so a call whose answer is lost can be repeated.
pub fn secret() -> String {
    format!("{:032x}", rand::random::<u128>())
}

#[derive(Clone)]
pub struct Tenant {
    pub target: Target,
    pub name: String,
    pub jwt_secret: String,
    service_key: String,
    admin_token: String,
    /// Each node's address, and its agent.
    agents: Vec<(String, Agent)>,
    /// How long a call is repeated while the broker is away.
    retry_for: Duration,
    numbers_given: Rc<Cell<u32>>,
}

impl Tenant {
    pub fn create(target: &Target, admin_token: &str, retry_for: Duration) -> Result<Self> {
        let tenant = Self {
            target: target.clone(),
            name: format!("loadgen-{:016x}", rand::random::<u64>()),
            jwt_secret: secret(),
            service_key: secret(),
            admin_token: admin_token.to_owned(),
            agents: target
                .nodes()
                .iter()
                .map(|_| target.next(TIMEOUT))
                .map(|(node, patience)| (node.to_string(), node.agent(patience)))
                .collect(),
            retry_for,
            numbers_given: Rc::default(),
        };
        tenant.put("", &json!({ "jwtSecret": tenant.jwt_secret }))?;
        Ok(tenant)
    }

    pub fn create_service_key(&self) -> Result<()> {
        self.put("/keys/load", &json!({ "role": "service", "secret": self.service_key }))
    }

    pub fn delete(&self) -> Result<()> {
        let deletion = self.call(Method::DELETE, &self.admin_path(""), &self.admin_token, String::new());
        deletion.map(drop).with_context(|| format!("cannot delete the tenant {}", self.name))
    }

    pub fn stomp_login(&self) -> StompLogin {
        let credentials = format!("login:{}\npasscode:{}\n", self.name, self.service_key);
        StompLogin { target: self.target.clone(), path: "/webs", credentials, farewell: "DISCONNECT" }
    }

    /// A number that nothing else in the tenant has.
    pub fn next_number(&self) -> u32 {
        self.numbers_given.update(|count| count + 1);
        self.numbers_given.get()
    }

    /// Creates or replaces a resource under the tenant.
    pub fn put(&self, resource: &str, body: &Value) -> Result<()> {
        let path = self.admin_path(resource);
        let answer = self.call(Method::PUT, &path, &self.admin_token, body.to_string());
        answer.map(drop).with_context(|| format!("cannot create {path}"))
    }

    /// Calls the broker as the tenant's backend.
    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &Value) -> Result<T> {
        let answer = self.call(Method::POST, path, &self.service_key, body.to_string());
        answer.and_then(|text| Ok(serde_json::from_str(&text)?)).with_context(|| format!("{path} failed"))
    }

    fn admin_path(&self, resource: &str) -> String {
        format!("/admin/v1/tenants/{}{resource}", self.name)
    }

    fn call(&self, method: Method, path: &str, token: &str, body: String) -> Result<String> {
        let authorization = HeaderValue::try_from(format!("Bearer {token}"))
            .context("the token cannot be sent in a header")?;
        let mut agents = self.agents.iter().cycle();
        let mut attempt = || {
            let (node, agent) = agents.next().expect("a target has a node");
            let request = Request::builder().method(&method).uri(format!("{node}{path}"));
            let request =
                request.header("authorization", &authorization).header("content-type", "application/json");
            let mut response = agent.run(request.body(&body)?)?;
            Ok::<_, ureq::Error>((response.status(), response.body_mut().read_to_string()?))
        };
        let (started, mut answer, mut is_repeat) = (Instant::now(), attempt(), false);
        while matches!(answer, Err(_) | Ok((StatusCode::SERVICE_UNAVAILABLE, _)))
            && started.elapsed() < self.retry_for
        {
            sleep(RETRY_INTERVAL);
            (answer, is_repeat) = (attempt(), true);
        }
        match answer.with_context(|| format!("no answer from a broker at {}", self.target))? {
            (status, body) if status.is_success() => Ok(body),
            (StatusCode::NOT_FOUND, body) if is_repeat && method == Method::DELETE => Ok(body),
            (StatusCode::UNAUTHORIZED, _) if token == self.admin_token => {
                bail!("the broker at {} refused the admin token", self.target)
            }
            (status, body) => bail!("the broker answered {status}: {body:.300}"),
        }
    }
}
