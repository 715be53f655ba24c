//! Dead letters and stored messages, as the commands see them. A damaged value is no error
//! here: the operator must be able to find its row, and to delete it.

use std::ops::RangeInclusive;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OptionalExtension, Result, Row};
use serde_json::Value;

use super::writer::{BATCH_BYTES, BATCH_ROWS};
use crate::message::{Message, Stored};

#[derive(Clone, Copy)]
pub(crate) enum Shelf {
    DeadLetters,
    Messages,
}

/// The short columns of a row. Those that its table lacks are empty.
#[derive(Clone)]
pub(crate) struct Head {
    pub number: i64,
    pub time: u64,
    pub pipeline: String,
    /// In hex.
    pub id: String,
    pub kind: String,
    /// The bytes of its message.
    pub size: u64,
    pub priority: u64,
    pub stage: String,
    /// Set if only the copy for this destination is left to send.
    pub destination: Option<String>,
    pub reason: String,
    /// A stranger could have caused it, as with any failure before `verify`.
    pub stranger: bool,
}

pub(crate) struct Entry {
    pub head: Head,
    pub detail: String,
    /// The error says how the row is damaged.
    pub stored: Result<Stored, String>,
}

impl Shelf {
    pub(super) fn table(self) -> &'static str {
        match self {
            Self::DeadLetters => "dead_letters",
            Self::Messages => "messages",
        }
    }

    fn select(self, whole: bool, condition: &str) -> String {
        let (own, detail) = match self {
            Self::DeadLetters => {
                ("0, stage, destination, reason, stranger_bytes IS NOT NULL", "detail")
            }
            Self::Messages => ("priority, NULL, NULL, NULL, 0", "NULL"),
        };
        let long = if whole { format!(", {detail}, local, envelope") } else { String::new() };
        format!(
            "SELECT number, time, pipeline, lower(hex(id)), kind,
                 octet_length(local) + octet_length(envelope), {own}{long}
             FROM {} WHERE {condition} ORDER BY number",
            self.table()
        )
    }

    /// The first batch of the rows with these numbers.
    pub(super) fn heads(self, db: &Connection, numbers: RangeInclusive<i64>) -> Result<Vec<Head>> {
        let mut select = db.prepare_cached(&self.select(false, "number BETWEEN ?1 AND ?2"))?;
        let mut rows = select.query(numbers.into_inner())?;
        let (mut heads, mut held) = (Vec::new(), 0);
        while heads.len() < BATCH_ROWS
            && held < BATCH_BYTES
            && let Some(row) = rows.next()?
        {
            held += heads.push_mut(Head::read(row)?).kind.len();
        }
        Ok(heads)
    }

    /// The last `limit` rows before this number, newest first.
    pub(super) fn newest(
        self,
        db: &Connection,
        before: i64,
        pipeline: Option<&str>,
        limit: u32,
    ) -> Result<Vec<Head>> {
        // One condition for both cases could not use the index.
        let of = if pipeline.is_some() { "pipeline = ?2" } else { "?2 IS NULL" };
        let sql = self.select(false, &format!("number < ?1 AND {of}"));
        let mut select = db.prepare_cached(&(sql + " DESC LIMIT ?3"))?;
        select.query_map((before, pipeline, limit), Head::read)?.collect()
    }

    pub(super) fn entry(self, db: &Connection, number: i64) -> Result<Option<Entry>> {
        let mut select = db.prepare_cached(&self.select(true, "number = ?1"))?;
        let read = |row: &Row<'_>| {
            let stored = || Ok(Stored { local: row.get(12)?, envelope: row.get(13)? });
            Ok(Entry {
                head: Head::read(row)?,
                detail: text(row, 11).unwrap_or_default(),
                stored: stored().map_err(|error: rusqlite::Error| error.to_string()),
            })
        };
        select.query_row([number], read).optional()
    }
}

impl Head {
    fn read(row: &Row<'_>) -> Result<Self> {
        let count = |at| row.get(at).map_or(0, i64::cast_unsigned);
        let word = |at| text(row, at).unwrap_or_default();
        Ok(Self {
            number: row.get(0)?,
            time: count(1),
            pipeline: word(2),
            id: word(3),
            kind: word(4),
            size: count(5),
            priority: count(6),
            stage: word(7),
            destination: text(row, 8),
            reason: word(9),
            stranger: count(10) == 1,
        })
    }
}

impl Entry {
    /// The message as this node held it.
    pub fn message(&self) -> Result<Message, String> {
        self.stored.as_ref()?.restore()
    }

    /// Whether the message came in an envelope, and no stage has edited it.
    pub fn is_as_received(&self) -> bool {
        let local = self.stored.as_ref().ok().and_then(|it| it.local.parse::<Value>().ok());
        local.is_some_and(|local| local["received"] == true)
    }

    /// The message as its envelope alone has it, with the id that is written there.
    pub fn envelope(&self) -> Result<Message, String> {
        Message::from_own_envelope(&self.stored.as_ref()?.envelope).map_err(|why| why.to_string())
    }
}

fn text(row: &Row<'_>, at: usize) -> Option<String> {
    match row.get_ref(at) {
        Ok(ValueRef::Text(bytes)) => Some(String::from_utf8_lossy(bytes).into_owned()),
        _ => None,
    }
}
