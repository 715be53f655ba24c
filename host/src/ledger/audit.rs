//! Reads invocations and their costs from outside.

use std::ops::RangeInclusive;

use rusqlite::{Error, ErrorCode, Row};

use super::writer::{BATCH_ROWS, integer};
use super::{Browser, invocations};
use crate::pipeline::StorageResult;
use crate::pipeline::invocation::{Invocation, Ulid};

/// Who ran which action.
pub(crate) struct Account {
    pub tenant: String,
    pub client: String,
    pub action: String,
}

/// Enough of an invocation to choose it by.
pub(crate) struct Heading {
    pub id: Ulid,
    pub account: Account,
    pub status: String,
    pub correlation_id: Option<String>,
}

/// The sums of an account.
pub(crate) struct Cost {
    pub account: Account,
    pub invocations: i64,
    pub fuel: i64,
    pub nanos: i64,
    /// In millionths.
    pub price: i64,
}

fn account(row: &Row<'_>) -> rusqlite::Result<Account> {
    Ok(Account { tenant: row.get(0)?, client: row.get(1)?, action: row.get(2)? })
}

impl Browser {
    /// The stamp of the newest invocation, or 0.
    pub fn last_invocation(&self) -> StorageResult<i64> {
        Ok(integer(&self.db, "SELECT coalesce(max(stamp), 0) FROM invocations", [])?)
    }

    /// The first or last batch of those with these stamps. Correlation ids are slow to read, and
    /// are left out unless they are wanted.
    pub fn headings(
        &self,
        stamps: RangeInclusive<i64>,
        newest_first: bool,
        correlated: bool,
    ) -> StorageResult<Vec<Heading>> {
        let mut select = self.db.prepare_cached(&format!(
            "SELECT tenant, client, action, stamp, random, status,
                 CASE WHEN ?3 THEN iif(json_valid(facts), facts ->> 'correlation_id', NULL) END
             FROM invocations WHERE stamp BETWEEN ?1 AND ?2 ORDER BY stamp {} LIMIT {BATCH_ROWS}",
            if newest_first { "DESC" } else { "ASC" }
        ))?;
        let headings = select.query_map((stamps.start(), stamps.end(), correlated), |row| {
            Ok(Heading {
                id: invocations::id(Ulid::INVOCATION, row, 3)?,
                account: account(row)?,
                status: row.get(5)?,
                correlation_id: row.get(6)?,
            })
        })?;
        Ok(headings.collect::<Result<_, _>>()?)
    }

    /// `None` if it has expired since, and the inner `Err` if its row alone is damaged.
    pub fn invocation(&self, id: Ulid) -> StorageResult<Option<Result<Invocation, String>>> {
        match invocations::find(&self.db, id) {
            Err(Error::FromSqlConversionFailure(_, _, why)) => Ok(Some(Err(why.to_string()))),
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseCorrupt) => {
                Ok(Some(Err(error.to_string())))
            }
            found => Ok(found?.map(Ok)),
        }
    }

    /// By tenant, client and action. There is a row for each that a config has had, and no more.
    pub fn costs(&self) -> StorageResult<Vec<Cost>> {
        let mut select = self.db.prepare(
            "SELECT tenant, client, action, invocations, fuel, nanos, price FROM costs ORDER BY 1, 2, 3",
        )?;
        let costs = select.query_map([], |row| {
            let (invocations, fuel, nanos, price) =
                (row.get(3)?, row.get(4)?, row.get(5)?, row.get(6)?);
            Ok(Cost { account: account(row)?, invocations, fuel, nanos, price })
        })?;
        Ok(costs.collect::<Result<_, _>>()?)
    }
}
