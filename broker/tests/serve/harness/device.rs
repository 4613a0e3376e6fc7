use serde_json::{Value, json};

use super::{Broker, Socket, Tenant};

pub struct Device {
    pub socket: Socket,
}

impl Broker {
    pub fn try_device(&self, token: &str) -> Result<Device, (u16, Value)> {
        self.upgrade("/ws/device", &[("Authorization", &format!("Bearer {token}"))])
            .map(|socket| Device { socket })
    }

    pub fn device(&self, tenant: &Tenant, uuid: &str) -> Device {
        self.try_device(&tenant.device_token(uuid)).unwrap()
    }

    /// A tenant with one approved device, `d`.
    pub fn fleet(&self) -> Tenant {
        let tenant = self.tenant("shop");
        self.set_device(&tenant, "d", "approved");
        tenant
    }
}

impl Device {
    pub fn send(&mut self, kind: &str, id: &str, payload: impl ToString) {
        let (id, payload) = (json!(id), payload.to_string());
        self.socket.send(&format!(r#"{{"type":"{kind}","message_id":{id},"timestamp":"2031-01-15T12:30:00.5+02:00","payload":{payload}}}"#));
    }

    #[track_caller]
    pub fn next_text(&mut self) -> String {
        let message = self.socket.next();
        assert!(message.is_text(), "expected text, not {message:?}");
        message.to_text().unwrap().to_owned()
    }

    /// Checks the envelope too.
    #[track_caller]
    pub fn expect(&mut self, kind: &str) -> Value {
        let message: Value = serde_json::from_str(&self.next_text()).unwrap();
        assert_eq!(message["type"], kind, "{message}");
        assert!(message["message_id"].is_string() && message["status"].is_string(), "{message}");
        assert!(message["timestamp"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok(), "{message}");
        message
    }

    pub fn ack(&mut self, id: &str) {
        self.send("ack", id, json!({ "status": "received" }));
    }

    /// Returns once all that was sent before is durable, and expects nothing else meanwhile.
    #[track_caller]
    pub fn sync(&mut self) {
        self.send("ping", "sync", "{}");
        assert_eq!(self.expect("pong")["message_id"], "sync");
    }

    #[track_caller]
    pub fn upload(&mut self, kind: &str, id: &str, payload: impl ToString) {
        self.send(kind, id, payload);
        let ack = self.expect("ack");
        assert_eq!((&ack["message_id"], &ack["payload"]), (&json!(id), &json!({ "status": "received" })));
    }

    /// Expects an error and then the close.
    #[track_caller]
    pub fn dismissal(&mut self) -> Value {
        let error = self.expect("error");
        assert_eq!((self.socket.close_code(), &error["message_id"]), (1008, &json!("")));
        error
    }
}
