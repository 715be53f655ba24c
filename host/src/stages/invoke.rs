//! `invoke`: runs the handler of an action.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Rollback, Site, WasmSettings, built, saga, with_wasm_keys};
use crate::pipeline::{Context, Stage, Verdict};
use crate::settings::Name;

with_wasm_keys! {
    /// The handler: a Wasm stage, or a saga.
    #[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
    #[serde(deny_unknown_fields, rename_all = "kebab-case")]
    #[schemars(rename = "Invoke")]
    pub(crate) struct Settings {
        /// Other actions to run in order, and to undo if one fails.
        pub saga: Option<saga::Settings>,
        /// A name for state that it shares, as with the other actions of a service.
        pub state: Option<Name>,
        /// A candidate to run beside it, with every effect discarded.
        shadow: Option<PathBuf>,
        /// When to go back to the version before.
        rollback: Option<Rollback>,
    }
}

impl Settings {
    pub fn wasm(&self) -> Option<WasmSettings> {
        Some(WasmSettings {
            shadow: self.shadow.clone(),
            rollback: self.rollback,
            ..self.common_wasm()?
        })
    }
}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self::default())
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        built(Handler(match (self.wasm(), &self.saga) {
            (Some(wasm), _) => site.wasm(&wasm)?,
            (None, Some(saga)) => saga.handler(),
            (None, None) => {
                return Err(
                    r#"the action has no handler; add `invoke = { wasm = "handler.wasm" }`"#.into(),
                );
            }
        }))
    }
}

/// What a handler writes stands only if `events` is reached.
pub(crate) struct Handler(pub Box<dyn Stage>);

impl Stage for Handler {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        cx.begin_change();
        // It is that of the parameters. A caller must not choose that of the result or the events.
        cx.trusted().0.set_header("content-type", None);
        // A saga that has begun ends as one, even if the action has another handler by now.
        if cx.invocation().is_some_and(|it| !it.facts.steps.is_empty()) {
            return saga::go_on(cx);
        }
        self.0.process(cx)
    }
}
