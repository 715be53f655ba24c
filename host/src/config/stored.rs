//! Stages that come from a NATS object store: `wasm = "nats:BUCKET/NAME"`.

use std::fmt;
use std::path::{Path, PathBuf};

use super::brokers::name_nats_broker;
use super::document::Spot;
use super::plan::Plan;
use crate::connectors::nats::ObjectName;
use crate::stages::WasmSettings;

/// Where the bytes of a stage come from.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Location {
    File(PathBuf),
    Stored(Stored),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stored {
    pub broker: String,
    pub object: ObjectName,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Stored(stored) => stored.object.fmt(f),
        }
    }
}

impl Location {
    pub fn stored(&self) -> Option<&Stored> {
        if let Self::Stored(stored) = self { Some(stored) } else { None }
    }
}

impl Plan {
    /// `written` is the stage's `wasm` or its `shadow`.
    pub fn locate(&self, stage: &WasmSettings, written: &Path) -> Location {
        let broker = stage.broker.as_ref().or(self.nats.keys().next());
        match (written.to_str().and_then(object), broker) {
            (Some(Ok(object)), Some(broker)) => {
                Location::Stored(Stored { broker: broker.clone(), object })
            }
            _ => Location::File(self.folder.join(written)),
        }
    }

    /// The objects that its pipelines run, each once.
    pub fn stored(&self) -> Vec<Stored> {
        let files = self.pipelines.iter().flat_map(|pipeline| pipeline.files(self));
        let mut all: Vec<_> = files.filter_map(|file| file.stored().cloned()).collect();
        all.sort();
        all.dedup();
        all
    }
}

/// `None` for the path of a file.
pub(super) fn object(written: &str) -> Option<Result<ObjectName, String>> {
    written.strip_prefix(ObjectName::PREFIX).map(ObjectName::parse)
}

pub(super) fn check(root: &Spot<'_>) {
    let tables = |key| {
        let all = root.near(key);
        let names = root.get(key).map(|table| table.keys()).unwrap_or_default();
        names.into_iter().map(move |name| all.near(name))
    };
    let mut stages: Vec<_> = tables("policies").collect();
    for pipeline in tables("pipelines") {
        stages.extend(["filter", "invoke"].iter().filter_map(|key| pipeline.get(key)));
        for entry in pipeline.get("stages").iter().flat_map(Spot::items) {
            if entry.near("builtin").as_str() == Some("filter") {
                stages.extend(entry.get("config"));
            }
            stages.push(entry);
        }
    }
    stages.iter().for_each(|stage| check_stage(stage, root));
}

fn check_stage(stage: &Spot<'_>, root: &Spot<'_>) {
    let broker = stage.get("broker");
    let mut is_stored = false;
    for file in ["wasm", "shadow"].iter().filter_map(|key| stage.get(key)) {
        let Some(object) = file.as_str().and_then(object) else { continue };
        is_stored = true;
        match (object, broker.as_ref().map(Spot::as_str)) {
            (Err(why), _) => file.error(why),
            (_, None) => name_nats_broker(&mut None, root, &file),
            (_, Some(Some(name))) => name_nats_broker(&mut Some(name.into()), root, stage),
            // It is no string, which has been reported.
            (_, Some(None)) => {}
        }
    }
    if let Some(broker) = broker.filter(|_| !is_stored && stage.is_sound()) {
        broker.key_error(
            "`broker` applies only to a stage from a store, as in `wasm = \"nats:NAME\"`",
        );
    }
}
