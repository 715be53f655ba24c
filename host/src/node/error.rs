//! What can go wrong with a node as a whole.

use std::{fmt, time::Duration};

use crate::config::ConfigError;
use crate::pipeline::Outcome;
use crate::settings::Period;

/// Why a node cannot do what it was asked. A message that fails is no error: it has an
/// [`Outcome`]. Only a [`call`](crate::Node::call) has nothing else to answer with.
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
    /// The request of a call was dropped or failed. If the node has [kept](Outcome::kept) it,
    /// it may yet be delivered.
    #[error("the request was not sent: {}", why(.0))]
    Unsent(Box<Outcome>),
    /// A call had no reply within this time. Its request may have been delivered, or yet be.
    #[error("no reply came in {}", Period(*.0))]
    NoReply(Duration),
}

fn why(outcome: &Outcome) -> String {
    let (stage, verdict) = (outcome.stage().unwrap_or_default(), outcome.verdict());
    match verdict.failure() {
        Some(failure) => format!("`{stage}` failed it with {failure}"),
        None => format!("`{stage}` dropped it with {}", verdict.reason().unwrap_or_default()),
    }
}

impl Error {
    pub(crate) fn failed(why: impl fmt::Display) -> Self {
        Self::Failed(why.to_string())
    }

    pub(super) fn no_pipeline<'k>(name: &str, known: impl IntoIterator<Item = &'k str>) -> Self {
        Self::Usage(format!("no pipeline `{name}`{}", crate::settings::suggest(name, known)))
    }
}
