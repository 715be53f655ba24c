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
    /// Each pipeline with a destination to add to whatever its `to` is set to.
    links: Vec<(String, Table)>,
    problems: Vec<Problem>,
}

impl ConfigBuilder {
    pub(super) fn new(name: &str) -> Self {
        Self { table: Table::new(), links: Vec::new(), problems: Vec::new() }.set("node.name", name)
    }

    /// Sets the data folder. The default is `data`, in the working folder.
    pub fn data(self, folder: impl AsRef<Path>) -> Self {
        self.set("node.data", folder.as_ref())
    }

    /// Adds a pipeline.
    pub fn pipeline(self, name: &str, base: Base) -> Self {
        self.put(&["pipelines", name, "base"], base)
    }

    /// Has each of these pipelines feed the next. Those that are not yet there are added, as plain.
    pub fn chain<'n>(self, pipelines: impl IntoIterator<Item = &'n str>) -> Self {
        let names: Vec<_> = pipelines.into_iter().collect();
        let all = names.iter().fold(self, |all, name| all.mention(name));
        names.windows(2).fold(all, |all, pair| all.link(pair[0], pair[1], None))
    }

    /// Gives each pipeline of `to` its own copy of what passes `from`. Those that are not yet
    /// there are added, as plain.
    pub fn branch<'n>(self, from: &str, to: impl IntoIterator<Item = &'n str>) -> Self {
        to.into_iter().fold(self.mention(from), |all, to| all.link(from, to, None))
    }

    /// A branch for the messages whose `field` matches `pattern`, in which `*` stands for any
    /// text. The field is `kind`, `meta.NAME` or `header.NAME`.
    pub fn branch_when(self, from: &str, to: &str, field: &str, pattern: &str) -> Self {
        let one = |key: &str, value: Value| Value::Table(Table::from_iter([(key.into(), value)]));
        let when = match field.split_once('.') {
            Some((group, name)) => one(group, one(name, pattern.into())),
            None => one(field, pattern.into()),
        };
        self.link(from, to, Some(when))
    }

    fn link(mut self, from: &str, to: &str, when: Option<Value>) -> Self {
        let mut target = Table::from_iter([("pipeline".into(), to.into())]);
        target.extend(when.map(|when| ("when".into(), when)));
        // The same pipeline again, on another condition, needs a name of its own.
        let same = |(name, other): &&(String, Table)| {
            name == from && other["pipeline"] == target["pipeline"]
        };
        let earlier = self.links.iter().filter(same).count();
        if earlier > 0 && target.contains_key("when") {
            target.insert("name".into(), format!("pipeline:{to}:{}", earlier + 1).into());
        }
        self.links.push((from.into(), target));
        self.mention(from).mention(to)
    }

    fn mention(self, pipeline: &str) -> Self {
        match self.table.get("pipelines").and_then(|all| all.get(pipeline)) {
            Some(_) => self,
            None => self.pipeline(pipeline, Base::Plain),
        }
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

    fn put(self, path: &[&str], value: impl Serialize) -> Self {
        self.put_as_is(path, Value::try_from(value).map(literal).map_err(|error| error.to_string()))
    }

    fn put_as_is(mut self, path: &[&str], value: Result<Value, String>) -> Self {
        let put = value.and_then(|value| {
            let (last, tables) = path.split_last().ok_or("it is empty")?;
            let table = tables.iter().try_fold(&mut self.table, |table, key| {
                table
                    .entry(*key)
                    .or_insert(Table::new().into())
                    .as_table_mut()
                    .ok_or(format!("`{key}` is not a table"))
            })?;
            table.insert((*last).into(), value);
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
    pub fn build(mut self) -> Result<Config, ConfigError> {
        for (from, target) in std::mem::take(&mut self.links) {
            let set = self.table.get("pipelines").and_then(|all| all.get(&from)?.get("to"));
            let mut to = match set.cloned() {
                Some(Value::Array(to)) => to,
                one => Vec::from_iter(one),
            };
            to.push(literal(target.into()));
            self = self.put_as_is(&["pipelines", &from, "to"], Ok(to.into()));
        }
        match self.problems.is_empty() {
            true => Config::parse(&self.table.to_string(), ""),
            false => Err(ConfigError::new(self.problems)),
        }
    }
}

/// The same value, with no string in it that reads the environment.
pub(crate) fn literal(value: Value) -> Value {
    match value {
        Value::String(text) => text.replace("${", "$${").into(),
        Value::Array(items) => Value::Array(items.into_iter().map(literal).collect()),
        Value::Table(table) => {
            Value::Table(table.into_iter().map(|(key, value)| (key, literal(value))).collect())
        }
        other => other,
    }
}
