//! Holds an instance to its `memory`, and tells a leak from a large working set.

use wasmtime::{ResourceLimiter, Result};

use super::limits::{MAX_CORE_INSTANCES, MAX_MEMORIES, MAX_TABLES};
use crate::settings::Size;

#[derive(Default)]
pub(super) struct Memory {
    limit: usize,
    used: usize,
    /// What it held when `init` returned.
    initial: usize,
    /// What it held when this call began.
    before_call: usize,
    /// The most that any one call has added.
    largest_step: usize,
    refused: bool,
}

impl Memory {
    pub fn new(limit: Size) -> Self {
        Self { limit: limit.bytes(), ..Self::default() }
    }

    #[inline]
    pub fn begin_call(&mut self) {
        self.before_call = self.used;
        self.refused = false;
    }

    pub fn end_init(&mut self) {
        self.initial = self.used;
    }

    pub fn used(&self) -> usize {
        self.used
    }

    /// Whether this call asked for more than the limit.
    pub fn refused(&self) -> bool {
        self.refused
    }

    /// Asked after each call. What `init` and the hungriest call took is the working set, which
    /// a fresh instance would need as well. The rest has crept up over other calls, and is
    /// taken for a leak once it fills half of the room beside the working set. A steady leak
    /// therefore always has room for one more call.
    #[inline]
    pub fn is_leaking(&mut self) -> bool {
        if self.used == self.before_call {
            return false;
        }
        self.largest_step = self.largest_step.max(self.used - self.before_call);
        let working_set = self.initial + self.largest_step;
        self.used - working_set > (self.limit - working_set) / 2
    }

    fn grant(&mut self, bytes: usize) -> bool {
        let fits = bytes <= self.limit - self.used;
        if fits {
            self.used += bytes;
        } else {
            self.refused = true;
        }
        fits
    }
}

/// Growth past a module's own maximum fails whatever is answered, so it must not be counted.
impl ResourceLimiter for Memory {
    fn memory_growing(&mut self, now: usize, wanted: usize, max: Option<usize>) -> Result<bool> {
        Ok(max.is_none_or(|max| wanted <= max) && self.grant(wanted - now))
    }

    fn table_growing(&mut self, now: usize, wanted: usize, max: Option<usize>) -> Result<bool> {
        let bytes = (wanted - now).saturating_mul(size_of::<usize>());
        Ok(max.is_none_or(|max| wanted <= max) && self.grant(bytes))
    }

    fn instances(&self) -> usize {
        MAX_CORE_INSTANCES
    }

    fn tables(&self) -> usize {
        MAX_TABLES
    }

    fn memories(&self) -> usize {
        MAX_MEMORIES
    }
}
