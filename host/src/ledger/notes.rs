//! Small facts that connectors keep between runs.

use rusqlite::OptionalExtension;

use super::Ledger;
use super::writer::execute;
use crate::pipeline::StorageResult;

impl Ledger {
    pub fn note(&self, name: &str) -> StorageResult<Option<String>> {
        let sql = "SELECT value FROM notes WHERE name = ?1";
        self.read(|db| db.prepare_cached(sql)?.query_row([name], |row| row.get(0)).optional())
    }

    /// Sets or removes a note, durably. If the note is already so, nothing is written.
    pub fn set_note(&self, name: &str, value: Option<&str>) -> StorageResult<()> {
        let set = "INSERT INTO notes VALUES (?1, ?2)
                   ON CONFLICT DO UPDATE SET value = ?2 WHERE value != ?2";
        self.write(|db| match value {
            Some(value) => execute(db, set, [name, value]),
            None => execute(db, "DELETE FROM notes WHERE name = ?1", [name]),
        })?;
        Ok(())
    }
}
