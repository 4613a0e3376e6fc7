//! What devices send for the backend, and what must be kept out of the log on the way.

use std::borrow::Cow;

use memchr::memmem;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::envelope::Complaint;
use crate::context::Context;
use crate::json::{self, Members};
use crate::model::{Amendment, Command, DEVICE_INBOX, Publication};

pub(super) const MAX_ID_BYTES: usize = 256;
const DATA_TYPES: [&str; 5] = ["order", "cash", "client_image", "location", "catalog"];
/// The Android client attaches this to what it sends, and it holds a database password.
const APP_PARAMETERS: &str = "app_parameters";
const INVALID_PAYLOAD: &str = "Invalid payload format";
const INVALID_DATA: &str = "Missing or invalid data in payload";

pub(super) enum Upload<'a> {
    Document(Document<'a>),
    Settings { user_email: String, options: &'a RawValue },
}

pub(super) struct Document<'a> {
    pub data_type: &'static str,
    pub guid: Cow<'a, str>,
    pub body: Cow<'a, [u8]>,
}

#[derive(Default, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Payload<'a> {
    data_type: Option<&'a RawValue>,
    data: Option<&'a RawValue>,
    document_guid: Option<&'a RawValue>,
    user_email: Option<&'a RawValue>,
    options: Option<&'a RawValue>,
}

impl<'a> Upload<'a> {
    /// Reads the payload of a `data` message.
    pub fn from_data(payload: Option<&'a RawValue>) -> Result<Self, Complaint> {
        let fields: Payload<'a> = object(payload)?;
        let data_type = fields.data_type.and_then(json::scalar).filter(|name| !name.is_empty());
        let data_type = data_type.ok_or(Complaint::new("Missing data_type in payload"))?;
        let is_flat = data_type == "settings" && fields.options.is_some();
        Self::new(&data_type, fields.document_guid, if is_flat { payload } else { fields.data })
    }

    /// Reads the payload of an `upload_order` or one of its siblings. The backend gets all of it.
    pub fn from_typed(name: &str, payload: Option<&'a RawValue>) -> Result<Self, Complaint> {
        let Members(members) = object(payload)?;
        let has_document = members.iter().any(|(key, value)| key == name && value.get() != "null");
        Self::new(name, None, payload.filter(|_| has_document))
    }

    pub fn new(
        data_type: &str,
        guid: Option<&'a RawValue>,
        data: Option<&'a RawValue>,
    ) -> Result<Self, Complaint> {
        let data_type = if data_type == "image" { "client_image" } else { data_type };
        let known = DATA_TYPES.into_iter().find(|known| *known == data_type);
        if known.is_none() && data_type != "settings" {
            return Err(Complaint::because(
                INVALID_PAYLOAD,
                format!("the data types are {} and settings", DATA_TYPES.join(", ")),
            ));
        }
        let data =
            data.filter(|data| data.get().starts_with(['{', '['])).ok_or(Complaint::new(INVALID_DATA))?;
        let inner = || json::inner::<Payload<'a>>(data).unwrap_or_default();
        let Some(data_type) = known else {
            let Payload { user_email, options, .. } = inner();
            let wrong =
                || Complaint::because(INVALID_DATA, "settings need a user_email and an options object");
            let user_email =
                user_email.and_then(json::scalar).as_deref().and_then(normal_email).ok_or_else(wrong)?;
            let options = options.filter(|options| options.get().starts_with('{')).ok_or_else(wrong)?;
            return Ok(Self::Settings { user_email, options });
        };
        let has = |name: &str| memmem::find(data.get().as_bytes(), name.as_bytes()).is_some();
        let guid = guid.or_else(|| has("document_guid").then(|| inner().document_guid)?);
        let guid = guid.and_then(json::scalar).unwrap_or_default();
        if guid.len() > MAX_ID_BYTES {
            return Err(Complaint::because(INVALID_PAYLOAD, "the document_guid is too long"));
        }
        let body = (has(APP_PARAMETERS) || has("\\u00"))
            .then(|| json::without_member(data.get().as_bytes(), APP_PARAMETERS))
            .flatten();
        Ok(Self::Document(Document {
            data_type,
            guid,
            body: body.map_or(data.get().as_bytes().into(), Cow::Owned),
        }))
    }
}

impl Document<'_> {
    pub fn publication(&self) -> Publication<'_> {
        let (kind, label, body) = (self.data_type, &*self.guid, &*self.body);
        Publication { address: DEVICE_INBOX, kind, label, body, ..Publication::default() }
    }
}

/// Settings hold PINs, so they go sealed to the registry and never to the inbox.
pub(super) fn store_settings(
    cx: &mut Context<'_>,
    user_email: String,
    options: &RawValue,
) -> Result<Command<'static>, Complaint> {
    let max_bytes = cx.host.limits().relay_max_settings_bytes;
    if options.get().len() > max_bytes {
        return Err(Complaint::because(
            INVALID_DATA,
            format!("the options have more than {max_bytes} bytes (relay.max_settings_bytes)"),
        ));
    }
    let (uuid, sealed) = (cx.identity().principal.to_string(), cx.host.seal(options.get().as_bytes()));
    Ok(Command::Amend(Box::new(Amendment::PutSettings { uuid, user_email, sealed })))
}

/// The `user_email` of a `sync_settings` message.
pub(super) fn requested_user(payload: Option<&RawValue>) -> Result<String, Complaint> {
    let fields: Payload<'_> = object(payload)?;
    let user_email = fields.user_email.and_then(json::scalar).filter(|email| normal_email(email).is_some());
    Ok(user_email
        .ok_or_else(|| Complaint::because(INVALID_PAYLOAD, "sync_settings needs a user_email"))?
        .into_owned())
}

/// The form that settings are filed under: phones capitalise what is typed.
pub fn normal_email(text: &str) -> Option<String> {
    let text = text.trim();
    ((1..=MAX_ID_BYTES).contains(&text.len()) && !text.contains(char::is_control))
        .then(|| text.to_lowercase())
}

/// The payload of a device's `error`, unless it may quote a credential.
pub(super) fn loggable<'a>(payload: Option<&'a RawValue>, secret: &str) -> &'a [u8] {
    let text = payload.map_or("", RawValue::get);
    // JSON libraries escape `=` and `/`, which keys have. Read and written again, the text is plain.
    let plain =
        serde_json::from_str::<serde_json::Value>(text).map(|value| value.to_string().replace('\\', ""));
    let words = [APP_PARAMETERS, "options", "Bearer", &secret.replace('\\', "")];
    if plain.is_ok_and(|plain| !words.iter().any(|word| plain.contains(word))) {
        text.as_bytes()
    } else {
        &[]
    }
}

fn object<'a, T: Deserialize<'a>>(payload: Option<&'a RawValue>) -> Result<T, Complaint> {
    payload.and_then(|payload| json::inner(payload).ok()).ok_or(Complaint::new(INVALID_PAYLOAD))
}
