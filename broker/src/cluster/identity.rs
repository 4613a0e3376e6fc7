//! The files in `cluster/`: who this node is, and how each of its replicas has voted.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tillwire_protocols::json;
use tillwire_protocols::model::NodeId;
use tillwire_storage::{Disk, Draft, ShardNumber};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    /// Tells this cluster from one that was founded on a copy of its data.
    #[serde(with = "hex")]
    pub cluster: [u8; 16],
    pub node: NodeId,
    #[serde(with = "hex")]
    pub log: [u8; 16],
    pub shards: u16,
    pub key_check: u64,
    /// The members when it joined, and itself. A node dials those before it, so it needs no others.
    pub peers: BTreeMap<NodeId, String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Vote {
    pub term: u64,
    pub voted_for: u64,
    /// A replica that has lost entries takes no part in elections until it has this index and term again.
    pub bar: Option<(u64, u64)>,
}

impl Identity {
    /// `None` where the data is no member's.
    pub fn read(disk: &dyn Disk, data: &Path) -> anyhow::Result<Option<Self>> {
        read(disk, &directory(data).join("member.json"))
    }

    pub(super) fn write(&self, disk: &dyn Disk, data: &Path) -> anyhow::Result<()> {
        write(disk, &directory(data).join("member.json"), self)
    }

    pub fn peer(&self) -> &str {
        self.peers.get(&self.node).map_or("", String::as_str)
    }
}

impl Vote {
    pub fn read(disk: &dyn Disk, data: &Path, shard: ShardNumber) -> anyhow::Result<Self> {
        // A crash may have come between the last vote's rename and its sync.
        disk.sync_directory(&directory(data))?;
        let path = vote_path(data, shard);
        let vote =
            read(disk, &path).and_then(|vote| vote.with_context(|| format!("{} is missing", path.display())));
        vote.context(
            "this node could vote twice; remove it from the cluster, and let it join with an empty directory",
        )
    }

    pub fn write(&self, disk: &dyn Disk, data: &Path, shard: ShardNumber) -> anyhow::Result<()> {
        write(disk, &vote_path(data, shard), self)
    }
}

fn directory(data: &Path) -> PathBuf {
    data.join("cluster")
}

fn vote_path(data: &Path, shard: ShardNumber) -> PathBuf {
    directory(data).join(format!("vote-{:04}.json", shard.0))
}

fn read<T: DeserializeOwned>(disk: &dyn Disk, path: &Path) -> anyhow::Result<Option<T>> {
    let read = || match disk.open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => anyhow::Ok(None),
        file => Ok(Some(serde_json::from_slice(&file.and_then(|it| it.read_exactly(0, it.size()?))?)?)),
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn write(disk: &dyn Disk, path: &Path, value: &impl Serialize) -> anyhow::Result<()> {
    let made = path.parent().map_or(Ok(()), |directory| disk.create_directory(directory));
    made.and_then(|()| Draft::install(disk, path, &json::to_vec(value)))
        .with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_files_of_format_1_read_and_are_written_as_they_were() {
        let member = r#"{"cluster":"000102030405060708090a0b0c0d0e0f","node":2,"log":"0f0e0d0c0b0a09080706050403020100","shards":3,"keyCheck":18446744073709551615,"peers":{"1":"a:1","2":"b:2"}}"#;
        let identity: Identity = serde_json::from_str(member).unwrap();
        assert_eq!((identity.peer(), json::to_vec(&identity)), ("b:2", member.into()));
        let (text, vote) =
            (r#"{"term":7,"votedFor":2,"bar":[40,6]}"#, Vote { term: 7, voted_for: 2, bar: Some((40, 6)) });
        assert_eq!((serde_json::from_str(text).ok(), json::to_vec(&vote)), (Some(vote), text.into()));
    }
}
