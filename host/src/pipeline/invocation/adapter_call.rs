//! What the record holds of one adapter.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AdapterCall {}

impl AdapterCall {
    /// Its invocation ends, so if it is still open, it will never be known how it went.
    pub fn give_up(&mut self) {}
}
