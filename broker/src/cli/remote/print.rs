//! The broker's answers, as tables for people. Their order and their numbers stay as they came.

use std::io::Write;

use serde_json::value::RawValue;
use tillwire_protocols::json::{self, Members};

use crate::audit::printable;

const MAX_CELL_CHARACTERS: usize = 100;

/// A row for each object. Without `columns`, there is one for each member that any of them has.
pub fn table(out: &mut impl Write, items: &[&RawValue], columns: &[&str]) -> anyhow::Result<()> {
    let items: Vec<Members<'_>> = items.iter().map(|item| json::inner(item)).collect::<Result<_, _>>()?;
    let mut names = columns.to_vec();
    for (name, _) in items.iter().flat_map(|item| &item.0).filter(|_| columns.is_empty()) {
        names.extend(Some(&**name).filter(|name| !names.contains(name)));
    }
    let cell = |item: &Members<'_>, name: &str| {
        let text = item
            .0
            .iter()
            .find(|(key, _)| key == name)
            .map_or_else(|| "-".to_owned(), |(_, value)| plain(value));
        if text.chars().count() > MAX_CELL_CHARACTERS {
            format!("{text:.MAX_CELL_CHARACTERS$}…")
        } else {
            text
        }
    };
    let rows = items.iter().map(|item| names.iter().map(|name| cell(item, name)).collect());
    match items.is_empty() {
        true => Ok(writeln!(out, "There are none.")?),
        false => align(
            out,
            &[names.iter().map(|name| heading(name)).collect()].into_iter().chain(rows).collect::<Vec<_>>(),
        ),
    }
}

/// An object's members, each on a line, and then its lists of objects as tables.
pub fn record(out: &mut impl Write, object: &[u8]) -> anyhow::Result<()> {
    let Members(members) = json::object(object)?;
    let (lists, singles): (Vec<_>, Vec<_>) = members.iter().partition(|(name, value)| {
        ["nodes", "shards", "history"].contains(&&**name) && value.get().starts_with('[')
    });
    align(out, &singles.iter().map(|(name, value)| vec![printable(name), plain(value)]).collect::<Vec<_>>())?;
    for (_, list) in lists {
        writeln!(out)?;
        table(out, &serde_json::from_str::<Vec<_>>(list.get())?, &[])?;
    }
    Ok(())
}

fn plain(value: &RawValue) -> String {
    let text = serde_json::from_str::<String>(value.get())
        .unwrap_or_else(|_| value.get().replace(['\n', '\r'], " "));
    if text.is_empty() || value.get() == "null" { "-".to_owned() } else { printable(&text) }
}

/// `inFlight` becomes `IN FLIGHT`.
fn heading(name: &str) -> String {
    let spaced =
        name.chars().flat_map(|letter| letter.is_uppercase().then_some(' ').into_iter().chain([letter]));
    printable(&spaced.collect::<String>().to_uppercase())
}

fn align(out: &mut impl Write, rows: &[Vec<String>]) -> anyhow::Result<()> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    // The last column is not padded.
    let widths: Vec<usize> =
        (1..rows.first().map_or(0, Vec::len)).map(|next| width(next - 1)).chain([0]).collect();
    for row in rows {
        let cells: Vec<String> =
            row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        writeln!(out, "{}", cells.join("  "))?;
    }
    Ok(())
}
