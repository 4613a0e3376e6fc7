//! A tag: its credits, its role and its fields, and what a job does to them. These types are stored.

use std::collections::BTreeMap;

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::JobKind;
use crate::cashless::fields::{Definitions, FieldChange};

/// Far above any real balance, and far below where a `Decimal` would round.
const MAX_BALANCE: i64 = 1_000_000_000_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Credits {
    pub normal: Decimal,
    pub pre_gift: Decimal,
    pub pure_gift: Decimal,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    pub credits: Credits,
    /// A tag is active once it has one.
    pub profile: Option<Profile>,
    /// How many jobs have been completed on it.
    pub jobs: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Profile {
    worker_type: WorkerType,
    worker_id: Option<String>,
    manager_group_nr: Option<u32>,
    has_tag_pawn_disabled: bool,
    has_activation_fee_disabled: bool,
    booleans: BTreeMap<String, bool>,
    integers: BTreeMap<String, i32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WorkerType {
    #[default]
    Unknown,
    Guest,
    Worker,
    Powerworker,
    Serviceuser,
    Manager,
    Master,
    Admin,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Work {
    Purchase { total: Decimal },
    Accredit(Box<Accreditation>),
}

/// What is `None` or `Unknown` stays as it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Accreditation {
    pub credits: Credits,
    pub is_upgrade: bool,
    pub worker_type: WorkerType,
    pub worker_id: Option<String>,
    pub manager_group_nr: Option<u32>,
    pub disables_tag_pawn: Option<bool>,
    pub disables_activation_fee: Option<bool>,
    pub changes: Vec<FieldChange>,
}

/// One entry of the ledger. Balances are the sum of these.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Movement {
    pub written_off: Credits,
    pub credited: Credits,
    pub spent: Credits,
    pub profile: Option<Profile>,
}

impl Work {
    pub(super) fn kind(&self) -> JobKind {
        if matches!(self, Self::Purchase { .. }) { JobKind::Purchase } else { JobKind::Accredit }
    }
}

impl Credits {
    pub fn total(self) -> Decimal {
        self.normal + self.pre_gift + self.pure_gift
    }

    fn combine(self, other: Self, each: impl Fn(Decimal, Decimal) -> Decimal) -> Self {
        let each = |left, right| each(left, right).normalize();
        Self {
            normal: each(self.normal, other.normal),
            pre_gift: each(self.pre_gift, other.pre_gift),
            pure_gift: each(self.pure_gift, other.pure_gift),
        }
    }

    fn less(self, other: Self) -> Option<Self> {
        let rest = self.combine(other, |left, right| left - right);
        [rest.normal, rest.pre_gift, rest.pure_gift]
            .iter()
            .all(|amount| *amount >= Decimal::ZERO)
            .then_some(rest)
    }
}

impl Tag {
    /// What `work` would do, or why it cannot be done on this tag.
    pub(super) fn plan(&self, work: &Work) -> Result<Movement, String> {
        match work {
            Work::Purchase { .. } if self.profile.is_none() => Err("The tag is not active".to_owned()),
            Work::Purchase { total } if *total > self.credits.total() => Err(format!(
                "The tag has {} credits, and the cart costs {total}",
                self.credits.total().normalize()
            )),
            &Work::Purchase { total } => {
                let pure_gift = total.min(self.credits.pure_gift);
                let pre_gift = (total - pure_gift).min(self.credits.pre_gift).normalize();
                Ok(Movement {
                    spent: Credits {
                        normal: (total - pure_gift - pre_gift).normalize(),
                        pre_gift,
                        pure_gift,
                    },
                    ..Movement::default()
                })
            }
            Work::Accredit(work) => {
                let written_off = if work.is_upgrade { Credits::default() } else { self.credits };
                if self.credits.total() - written_off.total() + work.credits.total()
                    > Decimal::from(MAX_BALANCE)
                {
                    return Err("The tag cannot hold that many credits".to_owned());
                }
                let profile = self.profile.clone().unwrap_or_default().accredited(work)?;
                Ok(Movement {
                    written_off,
                    credited: work.credits,
                    spent: Credits::default(),
                    profile: Some(profile),
                })
            }
        }
    }

    /// `None` means that a balance would go below zero.
    pub(super) fn after(&self, movement: &Movement) -> Option<Self> {
        let credits = self
            .credits
            .less(movement.written_off)?
            .combine(movement.credited, |left, right| left + right)
            .less(movement.spent)?;
        Some(Self {
            credits,
            profile: movement.profile.clone().or_else(|| self.profile.clone()),
            jobs: self.jobs + 1,
        })
    }

    /// The API's NfcTag, with each field that is defined.
    pub(super) fn view(&self, tag_nr: &str, fields: &Definitions) -> Value {
        let (profile, Credits { normal, pre_gift, pure_gift }) =
            (self.profile.clone().unwrap_or_default(), self.credits);
        let boolean = |key: &String| json!({ "key": key, "value": profile.booleans.get(key).copied().unwrap_or(false) });
        let integer = |key: &String, initial| json!({ "key": key, "value": profile.integers.get(key).copied().unwrap_or(initial) });
        json!({
            "tagNr": tag_nr,
            "tagType": "Valid",
            "active": self.profile.is_some(),
            "sessionCounter": self.jobs,
            "normalCredits": normal,
            "preGiftCredits": pre_gift,
            "pureGiftCredits": pure_gift,
            "totalCredits": self.credits.total().normalize(),
            "hasActivationFeeDisabled": profile.has_activation_fee_disabled,
            "hasTagPawnDisabled": profile.has_tag_pawn_disabled,
            "hasTagPawnPaid": false,
            "hasPaidTagPawn": false,
            "worker": !matches!(profile.worker_type, WorkerType::Unknown | WorkerType::Guest),
            "powerworker": profile.worker_type == WorkerType::Powerworker,
            "manager": profile.worker_type == WorkerType::Manager,
            "master": profile.worker_type == WorkerType::Master,
            "admin": profile.worker_type == WorkerType::Admin,
            "workerType": profile.worker_type,
            "fields": {
                "booleanFields": fields.boolean_fields.iter().map(|field| boolean(&field.key)).collect::<Value>(),
                "integerFields": fields.integer_fields.iter().map(|field| integer(&field.key, field.initial())).collect::<Value>(),
            },
        })
    }
}

impl Profile {
    fn accredited(self, work: &Accreditation) -> Result<Self, String> {
        let worker_type =
            if work.worker_type == WorkerType::Unknown { self.worker_type } else { work.worker_type };
        let old = if work.is_upgrade { self } else { Self::default() };
        let mut new = Self {
            worker_type,
            worker_id: work.worker_id.clone().or(old.worker_id),
            manager_group_nr: work.manager_group_nr.or(old.manager_group_nr),
            has_tag_pawn_disabled: work.disables_tag_pawn.unwrap_or(old.has_tag_pawn_disabled),
            has_activation_fee_disabled: work
                .disables_activation_fee
                .unwrap_or(old.has_activation_fee_disabled),
            ..old
        };
        for change in &work.changes {
            match change {
                FieldChange::Boolean { key, value } => *new.booleans.entry(key.clone()).or_default() = *value,
                FieldChange::Absolute { key, value } => {
                    *new.integers.entry(key.clone()).or_default() = *value
                }
                FieldChange::Relative { field, by } => {
                    let value = new.integers.entry(field.key.clone()).or_insert(field.initial());
                    let sum = Some(i64::from(*value) + by).filter(|&sum| field.holds(sum));
                    *value = sum.ok_or_else(|| format!("The field {:?} {}", field.key, field.rule()))? as i32;
                }
            }
        }
        Ok(new)
    }
}
