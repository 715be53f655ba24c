//! `validate`: checks the parameters against a JSON Schema.

mod allowance;
mod mismatch;
mod schema;
mod unique;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::parameters::{self, invalid};
use super::{Build, Built, Site, built};
use crate::pipeline::{Context, Stage, Verdict};
use crate::settings::{Json, ShortOr};
use schema::Schema;

/// Reads a file that the config names. The error is for the user.
pub(crate) type ReadText = fn(&Path) -> Result<String, String>;

/// The file of a JSON Schema, or a table with the schema itself.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(from = "Source")]
#[schemars(with = "Source", rename = "Validate")]
pub(crate) struct Settings {
    source: Source,
    /// Those that `load` has tried to read.
    files: Vec<PathBuf>,
    loaded: Option<Arc<Schema>>,
}

type Source = ShortOr<PathBuf, Inline>;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "InlineSchema")]
pub(crate) struct Inline {
    /// A JSON Schema, written as TOML.
    schema: Json,
}

impl From<Source> for Settings {
    fn from(source: Source) -> Self {
        Self { source, files: Vec::new(), loaded: None }
    }
}

impl Settings {
    /// Reads and compiles the schema, and gives what to warn of.
    pub fn load(&mut self, folder: &Path, read: ReadText) -> Result<Option<String>, String> {
        let documents = schema::Documents::new(read);
        let schema = match &self.source {
            ShortOr::Short(file) => Schema::of_file(&folder.join(file), &documents),
            ShortOr::Long(inline) => Schema::inline(&inline.schema.0, folder, &documents),
        };
        self.files = documents.paths();
        Ok(self.loaded.insert(schema?.into()).warning())
    }

    /// The schema and the files that it refers to, as one document. Its `$id`s may be local paths.
    pub fn schema(&self) -> &Value {
        self.loaded.as_ref().map_or(&Value::Bool(false), |schema| &schema.whole)
    }

    /// Its own file and those that it refers to, by their absolute paths.
    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }
}

impl Build for Settings {
    fn build(&self, _: &mut dyn Site) -> Built {
        built(Validate(self.loaded.clone().ok_or("its schema has not been read")?))
    }
}

struct Validate(Arc<Schema>);

impl Stage for Validate {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        match parameters::parsed(cx).map(|parameters| self.0.mismatch(&parameters)) {
            Ok(None) => Verdict::Continue,
            Ok(Some(mismatch)) => cx.refuse(invalid(Some(mismatch.path), &mismatch.detail)),
            Err(verdict) => verdict,
        }
    }
}
