//! What a pipeline knows of its node.

use std::collections::BTreeMap;
use std::sync::Arc;

use smol_str::SmolStr;

use super::{Bus, Control, Tracer};
use crate::message::Clock;

#[derive(Clone)]
pub(crate) struct Env {
    pub node: SmolStr,
    pub pipeline: SmolStr,
    pub max_message: usize,
    pub personality: Arc<BTreeMap<String, u8>>,
    pub clock: Arc<Clock>,
    pub control: Arc<Control>,
    pub lineage: Option<Arc<Tracer>>,
    pub bus: Arc<Bus>,
}

impl Env {
    /// Whether a stop or a reload waits for the messages in hand.
    pub(super) fn is_pressed(&self) -> bool {
        self.control.is_pressed(&self.pipeline)
    }
}
