//! Lines as JSON, as a table or as CSV. In each, a user's text stays text.

use std::borrow::Cow;
use std::io::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use tillwire_protocols::json::Body;

use super::line::Line;

const COLUMNS: [&str; 14] = [
    "at",
    "shard",
    "seq",
    "kind",
    "tenant",
    "direction",
    "protocol",
    "client",
    "actor",
    "address",
    "id",
    "details",
    "encoding",
    "body",
];
const TABLE_BODY_CHARACTERS: usize = 120;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Jsonl,
    Table,
    Csv,
}

impl Format {
    pub(super) fn write_head(self, out: &mut impl Write) -> io::Result<()> {
        match self {
            Self::Jsonl => Ok(()),
            Self::Table => {
                write_row(out, ["AT", "SHARD", "KIND", "DIR", "TENANT", "PROTO", "ID", "ADDRESS", "DETAILS"])
            }
            Self::Csv => write_cells(out, COLUMNS.map(Cow::Borrowed)),
        }
    }

    pub(super) fn write(self, out: &mut impl Write, line: &Line) -> io::Result<()> {
        #[derive(Serialize)]
        struct Whole<'a> {
            #[serde(flatten)]
            line: &'a Line,
            #[serde(flatten)]
            body: Option<Body<'a>>,
        }
        if self == Self::Jsonl {
            serde_json::to_writer(
                &mut *out,
                &Whole { line, body: line.body.as_deref().map(Body::on_one_line) },
            )?;
            return out.write_all(b"\n");
        }
        let Line { at, kind, protocol, client, actor, address, id, .. } = line;
        let (shard, seq) = (line.shard.to_string(), line.seq.to_string());
        let (tenant, direction) =
            (line.tenant.as_deref().unwrap_or_default(), line.direction.unwrap_or_default());
        let details =
            if line.details.is_empty() { String::new() } else { serde_json::to_string(&line.details)? };
        let (encoding, body) = match line.body.as_deref().map(|bytes| (str::from_utf8(bytes), bytes)) {
            None => ("", Cow::Borrowed("")),
            Some((Ok(text), _)) => ("text", text.into()),
            Some((Err(_), bytes)) => ("base64", BASE64_STANDARD.encode(bytes).into()),
        };
        if self == Self::Csv {
            let cells = [
                at, &shard, &seq, *kind, tenant, direction, protocol, client, actor, address, id, &details,
                encoding, &body,
            ];
            return write_cells(out, cells.map(defused));
        }
        let shown =
            &body[..body.char_indices().nth(TABLE_BODY_CHARACTERS).map_or(body.len(), |(end, _)| end)];
        let shown = if shown.len() < body.len() { &format!("{shown}…") } else { shown };
        let rest: Vec<&str> =
            [client, details.as_str(), shown].into_iter().filter(|part| !part.is_empty()).collect();
        write_row(out, [at, &shard, kind, direction, tenant, protocol, id, address, &rest.join(" ")])
    }
}

fn write_row(out: &mut impl Write, cells: [&str; 9]) -> io::Result<()> {
    let [at, shard, kind, direction, tenant, protocol, id, address, rest] = cells.map(printable);
    let row = format!(
        "{at:27} {shard:>5} {kind:14} {direction:3} {tenant:12} {protocol:5} {id:16} {address:28} {rest}"
    );
    writeln!(out, "{}", row.trim_end())
}

fn write_cells(out: &mut impl Write, cells: [Cow<'_, str>; 14]) -> io::Result<()> {
    let mut row = csv::WriterBuilder::new().buffer_capacity(512).from_writer(Vec::new());
    row.write_record(cells.iter().map(|cell| cell.as_bytes()))?;
    out.write_all(&row.into_inner().map_err(csv::IntoInnerError::into_error)?)
}

/// A spreadsheet would run a cell that starts like a formula. An apostrophe in front makes it text, and
/// one that was there is doubled, so that dropping the first always gives the original.
fn defused(text: &str) -> Cow<'_, str> {
    let is_formula =
        text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r', '\'']);
    if is_formula { format!("'{text}").into() } else { text.into() }
}

/// Escapes what would move a terminal's cursor or reorder its line.
pub fn printable(text: &str) -> String {
    let is_unsafe =
        |it: char| it.is_control() || matches!(it, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unsafe(character) { shown.extend(character.escape_default()) } else { shown.push(character) }
    }
    shown
}
