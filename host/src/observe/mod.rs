//! What a node tells of its work.

mod events;
pub(crate) mod metrics;
mod outcome_file;
mod process;
pub(crate) mod prov;
pub(crate) mod recording;
pub(crate) mod snapshot;
mod tally;
pub(crate) mod traces;

pub use events::Events;
pub(crate) use outcome_file::OutcomeFile;
pub(crate) use process::Process;
pub use tally::Counts;
pub(crate) use tally::{Sheet, Tally};
