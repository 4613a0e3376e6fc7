//! A device's REST calls, for when it has no WebSocket.

use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::admission::{Standing, enrolled};
use super::backend_calls::{acked, lease};
use super::envelope::{self, Complaint, failure, success};
use super::upload::{Upload, store_settings};
use crate::backend::consume::{OK, check_batch, parse_ids, settle};
use crate::context::Context;
use crate::http::{Problem, Request, Step};
use crate::json;
use crate::mailbox::Mailbox;
use crate::model::{Client, Command, DeviceStatus, ShardIndex, Verdict};

#[derive(Default, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Sent<'a> {
    r#type: Option<&'a RawValue>,
    document_guid: Option<&'a RawValue>,
    data: Option<&'a RawValue>,
}

#[derive(Serialize)]
struct DocumentResult {
    document_guid: String,
    r#type: String,
    queued: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    /// Which of the outcomes decides it.
    #[serde(skip)]
    outcome: Option<usize>,
}

/// Like a connection, this enrols an unknown device.
pub fn status(cx: &mut Context<'_>, _: &Request<'_>) -> Result<Step, Problem> {
    Ok(enrolled(cx, failure, |cx| {
        let Standing { status, license_fault } = Standing::of(cx).map_err(forbidden)?;
        let data = json!({
            "device_uuid": cx.identity().principal.as_str(),
            "status": status,
            "can_transfer": status == DeviceStatus::Approved && license_fault.is_none(),
            "license_error": license_fault.as_ref().map(|fault| fault.error),
            "license_error_reason": license_fault.as_ref().map(|fault| &fault.reason),
        });
        Ok(success(cx.host.wall(), &data).into())
    }))
}

pub fn pull(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Serialize)]
    struct Pulled {
        count: usize,
        messages: Vec<Item>,
    }
    #[derive(Serialize)]
    struct Item {
        message_id: String,
        items: Option<Box<RawValue>>,
    }
    let mailbox = transferring(cx)?;
    lease(cx, request, mailbox.address(), 0, |now, messages| {
        let items = messages.iter().map(|message| {
            let (body, is_array) = envelope::items(&message.body);
            let text = String::from_utf8_lossy(body);
            let array = if is_array { text.into_owned() } else { format!("[{text}]") };
            Item { message_id: message.id.to_string(), items: RawValue::from_string(array).ok() }
        });
        success(now, &Pulled { count: messages.len(), messages: items.collect() })
    })
}

pub fn ack(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    struct Ack {
        message_ids: Vec<String>,
    }
    let mailbox = transferring(cx)?;
    let Ack { message_ids } = json::object(request.body)?;
    settle(cx, parse_ids(cx, &message_ids)?, Verdict::Ack, mailbox.scope());
    Ok(acked())
}

/// A document that cannot be used gets its own error, and does not hold the others back.
pub fn upload(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    struct Documents<'a> {
        #[serde(borrow)]
        documents: Vec<&'a RawValue>,
    }
    let mailbox = transferring(cx)?;
    let Documents { documents } = json::object(request.body)?;
    check_batch(cx, documents.len())?;
    let (mut results, mut for_inbox, mut for_registry) = (Vec::new(), Vec::new(), Vec::new());
    for document in documents {
        let sent: Sent<'_> = json::inner(document).unwrap_or_default();
        let text = |value: Option<&RawValue>| value.and_then(json::scalar).unwrap_or_default().into_owned();
        let (document_guid, r#type) = (text(sent.document_guid), text(sent.r#type));
        let placed = Upload::new(&r#type, sent.document_guid, sent.data).and_then(|upload| match upload {
            Upload::Document(document) if document.body.len() > cx.host.limits().max_message_bytes => {
                Err(Complaint::new("The document is too large (ws_max_message_size)"))
            }
            Upload::Document(document) => {
                for_inbox.push(document);
                Ok(0)
            }
            Upload::Settings { user_email, options } => {
                for_registry.push(store_settings(cx, user_email, options)?);
                Ok(for_registry.len())
            }
        });
        let error = placed.as_ref().err().map(Complaint::text);
        results.push(DocumentResult { document_guid, r#type, queued: false, error, outcome: placed.ok() });
    }
    cx.ask(
        mailbox.shard,
        Command::PublishAll(for_inbox.iter().map(|document| document.publication()).collect()),
        OK,
    );
    for command in for_registry {
        cx.ask(ShardIndex::REGISTRY, command, None);
    }
    Ok(Step::after(move |cx, outcomes| {
        for result in &mut results {
            if let Some(index) = result.outcome {
                result.error = outcomes[index].refusal().map(|refusal| refusal.to_string());
                result.queued = result.error.is_none();
            }
        }
        let accepted = results.iter().filter(|result| result.queued).count();
        success(cx.host.wall(), &json!({ "accepted": accepted, "results": results })).into()
    }))
}

/// The mailbox of a device that may transfer data.
fn transferring(cx: &Context<'_>) -> Result<Mailbox, Problem> {
    match Standing::of(cx) {
        Ok(Standing { status: DeviceStatus::Approved, license_fault: None }) => {
            Ok(Mailbox::own(cx, Client::Device))
        }
        Ok(Standing { status: DeviceStatus::Approved, license_fault: Some(fault) }) => Err(forbidden(fault)),
        _ => Err(Problem::new(403, "Device is not approved for data transfer")),
    }
}

fn forbidden(complaint: Complaint) -> Problem {
    Problem::new(403, complaint.text())
}
