//! `filter`: lets the node's personality decide on messages that are not critical.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, WasmSettings, built};
use crate::pipeline::{Context, Failure, Stage, Verdict};
use crate::settings::{Json, Sha256Hex};

const MOST_CHILL: u8 = 85;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Filter")]
pub(crate) struct Settings {
    /// How much the pipeline's messages matter.
    pub importance: Importance,
    /// The stage that judges casual messages.
    pub wasm: Option<PathBuf>,
    /// The NATS broker whose store has it. It may be left out when there is one.
    broker: Option<String>,
    /// That stage's settings.
    config: Option<Json>,
    /// The SHA-256 that that stage's file must have.
    sha256: Option<Sha256Hex>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Importance {
    /// They always continue.
    Critical,
    /// They are dropped while `chill` is above 85.
    Normal,
    /// They are dropped when the stage in `wasm` drops them.
    Casual,
}

impl Settings {
    pub fn wasm(&self) -> Option<WasmSettings> {
        let (path, broker, config) = (self.wasm.clone()?, self.broker.clone(), self.config.clone());
        Some(WasmSettings { path, broker, config, sha256: self.sha256, ..WasmSettings::default() })
    }
}

impl Build for Settings {
    fn build(&self, site: &mut dyn Site) -> Built {
        // Loaded even if it is not called, so that a wrong path shows before it matters.
        let judge = self.wasm().map(|wasm| site.wasm(&wasm)).transpose()?;
        match (self.importance, judge) {
            (Importance::Normal, _) => built(by_chill),
            (Importance::Casual, Some(judge)) => built(ByPersonality(judge)),
            (Importance::Critical, _) | (Importance::Casual, None) => Ok(None),
        }
    }
}

fn by_chill(cx: &mut Context<'_>) -> Verdict {
    match cx.personality("chill") {
        Some(chill) if chill > MOST_CHILL => Verdict::drop("filtered_by_chill"),
        _ => Verdict::Continue,
    }
}

struct ByPersonality(Box<dyn Stage>);

impl Stage for ByPersonality {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        match self.0.process(cx) {
            Verdict::Drop(_) => Verdict::drop("filtered_by_personality"),
            other => other,
        }
    }

    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        self.0.tick(cx, closing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Harness, Message};

    #[test]
    fn chill_must_be_above_85_to_drop() {
        let at = |chill| {
            Harness::new(by_chill)
                .with_personality("chill", chill)
                .process(Message::new("k", ""))
                .verdict
        };
        assert_eq!((at(85), at(86)), (Verdict::Continue, Verdict::drop("filtered_by_chill")));
    }
}
