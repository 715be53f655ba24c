//! What follows from where a stage stands in an invoke pipeline.

use super::Fault;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Duty {
    /// It stands after `permit` or `record`.
    pub kind_sealed: bool,
    /// It stands between `record` and the handler.
    pub parameters_sealed: bool,
    /// It alone may emit.
    pub is_handler: bool,
    /// It is the handler of an action that does not mutate.
    pub read_only: bool,
    /// It runs after an early stop too, and cannot fail.
    pub closes: bool,
    /// What it means when it drops.
    pub drop: Fault,
}
