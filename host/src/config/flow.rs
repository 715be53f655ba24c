//! How much of a pipeline runs at once, and where its failures go.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::message::Template;
use crate::pipeline::{ErrorsAs, MAX_THREADS};
use crate::settings::{Period, ShortOr, Within};

pub(super) type Concurrency = Within<1, { MAX_THREADS - 1 }>;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Flow {
    pub concurrency: usize,
    pub order_by: Option<Template>,
    pub max_children: usize,
    /// The pipeline that gets its failures.
    pub errors_to: Option<String>,
    /// How long its lineage is kept, if it keeps any.
    pub lineage: Option<Period>,
}

impl Flow {
    pub const MAX_CHILDREN: usize = 500;
}

/// A pipeline's name, or a table.
pub(super) type ErrorsTo = ShortOr<String, ErrorsTable>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ErrorsTable {
    /// The pipeline that gets the failures.
    pipeline: String,
    /// What it gets of each.
    #[serde(default, rename = "as")]
    form: ErrorsAs,
}

impl ErrorsTo {
    pub(super) fn parts(&self) -> (&String, ErrorsAs) {
        match self {
            Self::Short(pipeline) => (pipeline, ErrorsAs::default()),
            Self::Long(table) => (&table.pipeline, table.form),
        }
    }
}
