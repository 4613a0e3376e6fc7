//! Serializers for stored state, whose bytes must not depend on a hash table's order.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::{HashMap, HashSet};
use serde::{Serialize, Serializer};

pub fn sorted_map<K: Ord + Serialize, V: Serialize, H, S: Serializer>(
    map: &HashMap<K, V, H>,
    out: S,
) -> Result<S::Ok, S::Error> {
    map.iter().collect::<BTreeMap<_, _>>().serialize(out)
}

pub fn sorted_set<T: Ord + Serialize, S: Serializer>(set: &HashSet<T>, out: S) -> Result<S::Ok, S::Error> {
    set.iter().collect::<BTreeSet<_>>().serialize(out)
}
