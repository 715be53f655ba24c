//! Gets a file's program the cheapest way: from memory, from the cache, or from the compiler.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::cache::Cache;
use super::compile::compile;
use super::program::Linked;
use super::{LoadError, Priority, Program, Runtime, StageFile};
use crate::pipeline::Control;

pub(crate) struct Loader {
    runtime: Runtime,
    cache: Option<Cache>,
    /// By the hash of the file. A program is freed with the last stage that uses it.
    in_use: BTreeMap<[u8; 32], Weak<Linked>>,
}

impl Loader {
    /// `cache` is the folder for compiled code.
    pub fn new(control: Arc<Control>, cache: Option<PathBuf>) -> Result<Self, String> {
        let runtime = Runtime::new(control)?;
        let cache = cache.map(|folder| Cache::new(folder, runtime.linker.engine()));
        Ok(Self { runtime, cache, in_use: BTreeMap::new() })
    }

    pub fn load(&mut self, file: &StageFile, priority: Priority) -> Result<Program, LoadError> {
        let (sha256, start) = (file.sha256.0, Instant::now());
        self.in_use.retain(|_, program| program.strong_count() > 0);
        if let Some(program) = self.in_use.get(&sha256).and_then(Weak::upgrade) {
            return Ok(Program(program));
        }
        let cached = self.cache.as_ref().and_then(|cache| cache.get(&sha256));
        let is_cached = cached.is_some();
        let component = cached.map_or_else(|| compile(&self.runtime, file, priority), Ok)?;
        let program = Program::link(&self.runtime, &component, sha256)?;
        if let (Some(cache), false) = (&self.cache, is_cached) {
            cache.put(&sha256, &component, &Vec::from_iter(self.in_use.keys().copied()));
        }
        let how = if is_cached { "read from the cache" } else { "compiled" };
        tracing::debug!("{} was {how} in {:.1?}", file.sha256, start.elapsed());
        self.in_use.insert(sha256, Arc::downgrade(&program.0));
        Ok(program)
    }
}
