//! The tables `[policies]` and `[machines]`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::{Plan, Spot};
use crate::stages::{policy::Definition, transition::Machine};

pub(super) fn read(
    _: &Spot<'_>,
    _: &Path,
) -> (BTreeMap<String, Definition>, BTreeMap<String, Machine>) {
    Default::default()
}

pub(super) fn check(_: &mut Plan, _: &Spot<'_>) {}

impl Plan {
    /// The schema and Cedar files, as written.
    pub fn data_files(&self) -> Vec<PathBuf> {
        Vec::new()
    }
}
