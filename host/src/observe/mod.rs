//! What a node tells of its work.

mod changes;
mod event_log;
mod events;
pub(crate) mod explain;
pub(crate) mod metrics;
mod outcome_file;
mod portrait;
mod process;
pub(crate) mod prov;
pub(crate) mod recording;
pub(crate) mod snapshot;
mod tally;
pub(crate) mod text;
pub(crate) mod traces;

pub(crate) use changes::{Change, Changes};
pub(crate) use event_log::EventLog;
pub use events::Events;
pub(crate) use outcome_file::OutcomeFile;
pub(crate) use portrait::Portrait;
pub(crate) use process::Process;
pub use tally::Counts;
pub(crate) use tally::{Sheet, Tally};
