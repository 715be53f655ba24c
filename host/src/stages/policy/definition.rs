//! One table of `[policies]`.

use std::path::{Path, PathBuf};
use std::{fmt, sync::Arc};

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::{Deserializer, Error, Visitor};

use super::cedar::{Cedar, Rules};
use super::request::World;
use crate::message::Pointer;
use crate::pipeline::Shared;
use crate::pipeline::invocation::Decision;
use crate::settings::{List, Name};
use crate::stages::{WasmSettings, validate::ReadText, with_wasm_keys};

with_wasm_keys! {
    /// A policy: data in Cedar, code in a stage, or a hybrid of both.
    #[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
    #[serde(deny_unknown_fields, rename_all = "kebab-case")]
    #[schemars(rename = "Policy")]
    pub(crate) struct Definition {
        /// Recorded with each of its decisions.
        version: Version,
        /// A file of Cedar rules.
        cedar: Option<PathBuf>,
        /// A file of Cedar entities, in JSON.
        entities: Option<PathBuf>,
        /// Pointers to the parameters that Cedar gets as decimals even when they are whole.
        #[serde(default)]
        decimals: List<Pointer>,
        /// The decisions of the Cedar rules upon which the code runs, and has the last word.
        trigger: Option<List<Decision>>,
        /// The name of shared state that its code reads.
        state: Option<Name>,
        #[serde(skip)]
        loaded: Option<Arc<Cedar>>,
        #[serde(skip)]
        native: Option<Native>,
    }
}

/// Code that the program has given.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Native {
    pub version: String,
    pub stage: Shared,
}

impl Definition {
    /// A policy that the config does not define.
    pub fn of_native(native: Native) -> Self {
        Self { version: Version(native.version.clone()), native: Some(native), ..Self::default() }
    }

    /// Reads its Cedar files, and gives what to warn of. An error has the key at fault.
    pub fn load(
        &mut self,
        folder: &Path,
        read: ReadText,
    ) -> Result<Option<&'static str>, (&'static str, String)> {
        let Some(file) = &self.cedar else { return Ok(None) };
        let text = |file: &Path| {
            let path = folder.join(file);
            let name = path.display().to_string();
            read(&path).map_err(|why| format!("{name}: {why}")).map(|text| (name, text))
        };
        let rules = text(file).and_then(|(name, text)| Rules::parse(&name, &text));
        let rules = rules.map_err(|why| ("cedar", why))?;
        let world = self.entities.as_deref().map_or(Ok(World::default()), |file| {
            text(file).and_then(|(name, text)| World::parse(&name, &text))
        });
        let world = world.map_err(|why| ("entities", why))?;
        let blocks_all = !rules.may_permit() && !self.trigger().contains(&Decision::Block);
        self.loaded = Some(Cedar::new(file, rules, world, &self.decimals.0).into());
        Ok(blocks_all.then_some(
            "no rule permits anything, so this blocks all; add `permit (principal, action, resource);`",
        ))
    }

    /// Its Cedar files, as written.
    pub fn data_files(&self) -> impl Iterator<Item = &PathBuf> {
        self.cedar.iter().chain(&self.entities)
    }

    pub fn wasm(&self) -> Option<WasmSettings> {
        self.common_wasm()
    }

    pub fn state(&self) -> Option<&str> {
        self.state.as_ref().map(|name| name.0.as_str())
    }

    /// Whether the config leaves its code to the program.
    pub fn awaits_native(&self) -> bool {
        self.wasm.is_none() && (self.cedar.is_none() || self.trigger.is_some())
    }

    pub fn native(&self) -> Option<&Native> {
        self.native.as_ref()
    }

    /// The error is for the program's author.
    pub fn adopt(&mut self, native: Native) -> Result<(), &'static str> {
        match (&self.native, &self.wasm) {
            (Some(_), _) => Err("the program has given it already"),
            (_, Some(_)) => Err("the config gives its code, as `wasm`"),
            _ if !self.awaits_native() => {
                Err("the config defines it in Cedar, with no `trigger` to run code on")
            }
            _ => {
                self.native = Some(native);
                Ok(())
            }
        }
    }

    pub(super) fn version(&self) -> &str {
        &self.version.0
    }

    pub(super) fn data(&self) -> Result<Option<Arc<Cedar>>, &'static str> {
        let loaded = |_| self.loaded.clone().ok_or("its rules have not been read");
        self.cedar.as_ref().map(loaded).transpose()
    }

    pub fn trigger(&self) -> &[Decision] {
        self.trigger.as_ref().map_or(&[], |decisions| &decisions.0)
    }
}

/// A string or a number.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema)]
#[schemars(extend("type" = ["string", "number"]))]
struct Version(String);

impl<'de> Deserialize<'de> for Version {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self::default())
    }
}

impl Visitor<'_> for Version {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or a number")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self, E> {
        match text.len() {
            1..=128 => Ok(Self(text.into())),
            _ => Err(E::custom("a version has 1 to 128 bytes")),
        }
    }

    fn visit_i64<E>(self, number: i64) -> Result<Self, E> {
        Ok(Self(number.to_string()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Self, E> {
        Ok(Self(format!("{number:?}")))
    }
}
