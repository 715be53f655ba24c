//! What a node tells of its work.

mod events;
mod outcome_file;
pub(crate) mod prov;
mod tally;

pub use events::Events;
pub(crate) use outcome_file::OutcomeFile;
pub use tally::Counts;
pub(crate) use tally::{Sheet, Tally};
