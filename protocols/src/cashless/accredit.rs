//! Checks an accreditation. The person's name and company stay in the logged request, and out of the ledger.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::amount;
use super::catalogue::Catalogue;
use super::error::Error;
use super::ledger::{Accreditation, Credits, Work, WorkerType};
use crate::json;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
struct Asked<'a> {
    worker_id: Option<String>,
    external_worker_id: Option<String>,
    worker_type: Option<WorkerType>,
    #[serde(default, deserialize_with = "json::count")]
    manager_group_nr: Option<u32>,
    normal_credits: Option<&'a RawValue>,
    pre_gift_credits: Option<&'a RawValue>,
    pure_gift_credits: Option<&'a RawValue>,
    disable_tag_pawn: Option<bool>,
    disable_activation_fee: Option<bool>,
    fields: Option<&'a RawValue>,
    field_changes: Option<&'a RawValue>,
    is_upgrade: Option<bool>,
}

pub(super) fn read(catalogue: &Catalogue, body: &[u8]) -> Result<Work, Error> {
    let asked: Asked<'_> = json::object(body)?;
    let credits = |value: Option<&RawValue>, field| {
        value.map(|value| amount::read(value, catalogue.places, (field, "BadRequest"))).transpose()
    };
    let changes = [asked.fields, asked.field_changes]
        .into_iter()
        .flatten()
        .map(|changes| catalogue.fields.changes(changes));
    let worker_id = asked.external_worker_id.or(asked.worker_id);
    if worker_id.as_ref().is_some_and(|id| id.len() > 128) {
        return Err(Error::bad_request("The worker's id is too long"));
    }
    Ok(Work::Accredit(Box::new(Accreditation {
        credits: Credits {
            normal: credits(asked.normal_credits, "normalCredits")?.unwrap_or_default(),
            pre_gift: credits(asked.pre_gift_credits, "preGiftCredits")?.unwrap_or_default(),
            pure_gift: credits(asked.pure_gift_credits, "pureGiftCredits")?.unwrap_or_default(),
        },
        // An overwrite writes a balance off, so it must be asked for.
        is_upgrade: asked.is_upgrade.unwrap_or(true),
        worker_type: asked.worker_type.unwrap_or_default(),
        worker_id,
        manager_group_nr: asked.manager_group_nr,
        disables_tag_pawn: asked.disable_tag_pawn,
        disables_activation_fee: asked.disable_activation_fee,
        changes: changes.collect::<Result<Vec<_>, _>>()?.concat(),
    })))
}
