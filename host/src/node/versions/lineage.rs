//! Tells lineage which file each stage runs.

use std::collections::BTreeMap;
use std::sync::Arc;

use smol_str::SmolStr;

use super::Version;
use crate::ledger::Ledger;
use crate::pipeline::{FileHash, Tracer};
use crate::settings::Period;

pub(in crate::node) fn tracer(
    keep: Period,
    versions: &BTreeMap<SmolStr, Version>,
    ledger: &Arc<Ledger>,
) -> Arc<Tracer> {
    let file = |Version { sha256, rollback, .. }| -> FileHash {
        Box::new(move || rollback.as_ref().map_or(sha256, |standing| standing.running()).0)
    };
    let files = versions.iter().map(|(stage, it)| (stage.clone(), file(it.clone()))).collect();
    Arc::new(Tracer { keep: keep.nanos(), files, storage: Arc::<Ledger>::downgrade(ledger) })
}
