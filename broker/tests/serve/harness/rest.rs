use serde_json::{Value, json};

use super::{ADMIN_TOKEN, Broker, PATIENCE};

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub content_type: String,
    pub text: String,
    pub json: Value,
}

/// A tenant with a key of each role.
#[derive(Clone)]
pub struct Tenant {
    pub name: String,
    pub service: String,
    pub device: String,
    pub observer: String,
}

/// One field of each item of an array.
pub fn pluck(items: &Value, field: &str) -> Vec<Value> {
    items
        .as_array()
        .unwrap_or_else(|| panic!("{items} is no array"))
        .iter()
        .map(|item| item[field].clone())
        .collect()
}

impl Answer {
    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }
}

impl Broker {
    pub fn call(&self, key: &str, method: &str, path: &str, body: impl ToString) -> Answer {
        self.call_as(&format!("Bearer {key}"), method, path, body)
    }

    pub fn call_as(&self, authorization: &str, method: &str, path: &str, body: impl ToString) -> Answer {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent = config.timeout_global(Some(PATIENCE)).build().new_agent();
        let request =
            ureq::http::Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        let request = request.header("Authorization", authorization);
        let mut response = match method {
            "GET" | "DELETE" => agent.run(request.body(()).unwrap()),
            _ => agent.run(request.body(body.to_string()).unwrap()),
        }
        .unwrap();
        let content_type =
            response.headers().get("content-type").map_or("", |it| it.to_str().unwrap()).to_owned();
        let text = response.body_mut().with_config().limit(u64::MAX).read_to_string().unwrap();
        Answer {
            status: response.status().as_u16(),
            content_type,
            json: serde_json::from_str(&text).unwrap_or_default(),
            text,
        }
    }

    pub fn get(&self, key: &str, path: &str) -> Answer {
        self.call(key, "GET", &format!("/api/v1{path}"), "")
    }

    pub fn post(&self, key: &str, path: &str, body: impl ToString) -> Answer {
        self.call(key, "POST", &format!("/api/v1{path}"), body)
    }

    pub fn admin(&self, method: &str, path: &str, body: impl ToString) -> Answer {
        self.call(ADMIN_TOKEN, method, &format!("/admin/v1{path}"), body)
    }

    pub fn tenant(&self, name: &str) -> Tenant {
        self.admin("PUT", &format!("/tenants/{name}"), json!({ "presence": true })).expect(200);
        let [service, device, observer] = ["service", "device", "observer"].map(|role| {
            let key = self
                .admin("PUT", &format!("/tenants/{name}/keys/{role}"), json!({ "role": role }))
                .expect(200);
            key["secret"].as_str().unwrap().to_owned()
        });
        Tenant { name: name.to_owned(), service, device, observer }
    }

    pub fn set_device(&self, tenant: &Tenant, uuid: &str, status: &str) {
        self.admin("PUT", &format!("/tenants/{}/devices/{uuid}", tenant.name), json!({ "status": status }))
            .expect(200);
    }

    pub fn set_license(&self, tenant: &Tenant, license: Value) {
        self.admin("PUT", &format!("/tenants/{}", tenant.name), json!({ "license": license })).expect(200);
    }

    #[track_caller]
    pub fn publish(&self, tenant: &Tenant, to: &str, body: impl Into<Value>) -> String {
        let answer =
            self.post(&tenant.service, "/messages", json!({ "to": to, "body": body.into() })).expect(202);
        answer["id"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn push(&self, tenant: &Tenant, uuid: &str, data: &str) -> String {
        let answer = self
            .post(&tenant.service, "/push", format!(r#"{{"device_uuid":"{uuid}","data":{data}}}"#))
            .expect(200);
        answer["data"]["queue_id"].as_str().unwrap().to_owned()
    }

    /// Waits for at least one message.
    #[track_caller]
    pub fn receive(&self, tenant: &Tenant, from: &str) -> Value {
        let request = json!({ "from": from, "max": 1000, "waitSeconds": 25, "leaseSeconds": 600 });
        self.post(&tenant.service, "/receive", request).expect(200)["messages"].take()
    }

    #[track_caller]
    pub fn peek(&self, tenant: &Tenant, from: &str) -> Value {
        self.get(&tenant.service, &format!("/peek?max=1000&from={from}")).expect(200)["messages"].take()
    }

    /// Acks, nacks or requeues, and gives the count.
    #[track_caller]
    pub fn judge(&self, tenant: &Tenant, verdict: &str, ids: &[&str]) -> Value {
        self.post(&tenant.service, &format!("/{verdict}"), json!({ "ids": ids })).expect(200)["count"].take()
    }

    #[track_caller]
    pub fn story(&self, tenant: &Tenant, id: &str) -> Value {
        self.get(&tenant.service, &format!("/messages/{id}")).expect(200)
    }

    #[track_caller]
    pub fn await_state(&self, tenant: &Tenant, id: &str, state: &str) {
        super::eventually(&format!("{id} was {state}"), || self.story(tenant, id)["state"] == state);
    }
}

impl Tenant {
    pub fn device_token(&self, uuid: &str) -> String {
        format!("{}:{uuid}", self.device)
    }
}
