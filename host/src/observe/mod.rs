//! What a node tells of its work.

mod outcome_file;
pub(crate) mod prov;
mod tally;

pub(crate) use outcome_file::OutcomeFile;
pub use tally::Counts;
pub(crate) use tally::{Sheet, Tally};
