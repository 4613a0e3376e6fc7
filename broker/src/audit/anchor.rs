//! `broker log anchor`: each shard's latest signed head, to keep elsewhere.

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::Timestamp;
use tillwire_storage::{Head, Log, Scan, ShardNumber};

use crate::events::Event;
use crate::history::{Found, Latest};
use crate::notary::{self, Claim, PublicKey, Signature};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Anchor {
    #[serde(with = "hex")]
    log: [u8; 16],
    #[serde(with = "hex")]
    pub(super) public_key: PublicKey,
    pub(super) shards: Vec<Signed>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Signed {
    shard: u16,
    #[serde(flatten)]
    pub head: Head,
    at: String,
    is_final: bool,
    #[serde(with = "hex")]
    signature: Signature,
    /// The latest head that was sure to be durable. It binds what is not signed yet.
    pub end: Head,
}

impl Anchor {
    /// It reads only each shard's last segment, which begins with a signature.
    pub fn take(log: &Log) -> anyhow::Result<Self> {
        let heads = log.shards().map(|shard| latest(log, shard)).collect::<Result<Vec<_>, _>>()?;
        let anchor = Self {
            log: log.id().0,
            public_key: heads[0].0,
            shards: heads.into_iter().map(|(_, head)| head).collect(),
        };
        anchor.check(log).context("the log is not intact; `broker log verify` says where").map(|()| anchor)
    }

    /// Reads one anchor, or several in a row.
    pub fn parse_all(log: &Log, text: &[u8]) -> anyhow::Result<Vec<Self>> {
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        let anchors: Vec<Self> =
            serde_json::Deserializer::from_slice(text).into_iter().collect::<Result<_, _>>()?;
        ensure!(!anchors.is_empty(), "it is empty");
        ensure!(
            anchors.iter().all(|it| it.public_key == anchors[0].public_key),
            "its anchors have different keys"
        );
        anchors.iter().try_for_each(|anchor| anchor.check(log)).map(|()| anchors)
    }

    fn check(&self, log: &Log) -> anyhow::Result<()> {
        ensure!(self.log == log.id().0, "it is of another log than {}", log.root().display());
        let shards = self.shards.iter().map(|signed| ShardNumber(signed.shard));
        ensure!(shards.eq(log.shards()), "it does not name the log's {} shards in order", log.shard_count());
        for &Signed { shard, head, ref at, is_final, ref signature, .. } in &self.shards {
            let at = Timestamp(at.parse::<jiff::Timestamp>()?.as_microsecond() as u64);
            let text = Claim { head, at, is_final }.text(log, ShardNumber(shard));
            ensure!(
                notary::is_signed(&self.public_key, &text, signature),
                "the signature for shard {shard} is wrong"
            );
        }
        Ok(())
    }
}

/// A batch is durable once another follows it, or if it is the mark of a shutdown that has ended.
fn latest(log: &Log, shard: ShardNumber) -> anyhow::Result<(PublicKey, Signed)> {
    let (Latest { start, .. }, extent) = (Latest::on_disk(log, shard)?, log.extent(shard)?);
    let (mut scan, mut found) = (Scan::from(log, shard, start)?.chained(), None);
    while scan.position() < extent
        && let Some(batch) = scan.next_batch()?
    {
        let (head, closes_log) = (batch.start(), batch.closes_log());
        for (position, record) in batch.records() {
            if let Event::Signed(it) = Found::decode((log, shard), position, 0, record)?.event {
                let (at, is_final, signature) =
                    (Timestamp(record.at_micros).to_string(), it.is_final, it.signature);
                found = Some((
                    it.public_key,
                    Signed { shard: shard.0, head, at, is_final, signature, end: head },
                ));
            }
        }
        if let Some((_, signed)) = &mut found {
            signed.end = scan.head().filter(|_| closes_log).unwrap_or(head);
        }
    }
    scan.tail()?;
    found.with_context(|| format!("{} has no signed head", log.shard_directory(shard).display()))
}
