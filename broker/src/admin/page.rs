//! Paged lists. A cursor is the key of the last item of the page before.

use std::collections::BTreeMap;
use std::ops::Bound;

use serde::Serialize;
use tillwire_protocols::http::{Problem, Request, Response, Step};

pub struct Page {
    pub cursor: String,
    pub limit: u32,
}

impl Page {
    pub fn of(request: &Request<'_>) -> Result<Self, Problem> {
        Ok(Self {
            cursor: request.query("cursor").unwrap_or_default().into_owned(),
            limit: request.count("limit", 100, 1000)?,
        })
    }

    pub fn range(&self) -> (Bound<&str>, Bound<&str>) {
        (Bound::Excluded(&self.cursor), Bound::Unbounded)
    }

    /// The keys on this page, and one more.
    pub fn keys<T>(&self, map: &BTreeMap<String, T>) -> Vec<String> {
        map.range::<str, _>(self.range()).take(self.limit as usize + 1).map(|(key, _)| key.clone()).collect()
    }

    /// Answers with the first of `items`, which are those after the cursor.
    pub fn answer<T: Serialize>(&self, items: impl Iterator<Item = T>, key: impl Fn(&T) -> &str) -> Step {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Listed<'a, T> {
            items: &'a [T],
            next_cursor: Option<&'a str>,
        }
        let limit = self.limit as usize;
        let items: Vec<T> = items.take(limit + 1).collect();
        let next_cursor = (items.len() > limit).then(|| key(&items[limit - 1]));
        Response::json(200, &Listed { items: &items[..limit.min(items.len())], next_cursor }).into()
    }
}
