//! What can go wrong with a node as a whole.

use std::fmt;

use crate::config::ConfigError;

/// Why a node cannot do what it was asked. A message that fails is no error: it has an
/// [`Outcome`](crate::Outcome).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The config is wrong, or a stage that it names will not load.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The call names a pipeline or stage that does not fit. Nothing was changed.
    #[error("{0}")]
    Usage(String),
    /// The node could not start, or could not go on.
    #[error("{0}")]
    Failed(String),
    /// The node has stopped taking messages, and did not take this one.
    #[error("the node has stopped")]
    Stopped,
}

impl Error {
    pub(crate) fn failed(why: impl fmt::Display) -> Self {
        Self::Failed(why.to_string())
    }

    pub(super) fn no_pipeline<'k>(name: &str, known: impl IntoIterator<Item = &'k str>) -> Self {
        Self::Usage(format!("no pipeline `{name}`{}", crate::settings::suggest(name, known)))
    }
}
