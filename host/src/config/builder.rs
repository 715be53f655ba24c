//! A config written in code.

use std::path::Path;

use serde::Serialize;
use toml::{Table, Value};

use super::problem::Origin;
use super::{Base, Config, ConfigError, Problem};

/// Builds a [`Config`] in code. It has the keys and the checks of the config file.
///
/// ```
/// use stagehost::{Base, Config};
///
/// let config = Config::builder("edge")
///     .pipeline("readings", Base::Emit)
///     .set("pipelines.readings.content-key", "{/device}:{/seq}")
///     .set("pipelines.readings.store.priority", 1)
///     .build()?;
/// # Ok::<(), stagehost::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ConfigBuilder {
    table: Table,
    problems: Vec<Problem>,
}

impl ConfigBuilder {
    pub(super) fn new(name: &str) -> Self {
        Self { table: Table::new(), problems: Vec::new() }.set("node.name", name)
    }

    /// Sets the data folder. The default is `data`, in the working folder.
    pub fn data(self, folder: impl AsRef<Path>) -> Self {
        self.set("node.data", folder.as_ref())
    }

    /// Adds a pipeline.
    pub fn pipeline(self, name: &str, base: Base) -> Self {
        self.put(&["pipelines", name, "base"], base)
    }

    /// Makes a node known by its key.
    pub fn peer(self, name: &str, key: crate::PublicKey) -> Self {
        self.put(&["peers", name, "key"], key.to_string())
    }

    /// Sets any key of the config file, with dots between its parts. Strings are taken as
    /// they are: `${NAME}` reads no environment.
    pub fn set(self, key: &str, value: impl Serialize) -> Self {
        self.put(&key.split('.').collect::<Vec<_>>(), value)
    }

    fn put(mut self, path: &[&str], value: impl Serialize) -> Self {
        let put = Value::try_from(value).map_err(|error| error.to_string()).and_then(|value| {
            let (last, tables) = path.split_last().ok_or("it is empty")?;
            let table = tables.iter().try_fold(&mut self.table, |table, key| {
                table
                    .entry(*key)
                    .or_insert(Table::new().into())
                    .as_table_mut()
                    .ok_or(format!("`{key}` is not a table"))
            })?;
            table.insert((*last).into(), literal(value));
            Ok(())
        });
        if let Err(why) = put {
            self.problems.push(Problem::new(
                Origin::default(),
                format_args!("cannot set `{}`: {why}", path.join(".")),
            ));
        }
        self
    }

    /// Checks it.
    pub fn build(self) -> Result<Config, ConfigError> {
        match self.problems.is_empty() {
            true => Config::parse(&self.table.to_string(), ""),
            false => Err(ConfigError::new(self.problems)),
        }
    }
}

fn literal(value: Value) -> Value {
    match value {
        Value::String(text) => text.replace("${", "$${").into(),
        Value::Array(items) => Value::Array(items.into_iter().map(literal).collect()),
        Value::Table(table) => {
            Value::Table(table.into_iter().map(|(key, value)| (key, literal(value))).collect())
        }
        other => other,
    }
}
