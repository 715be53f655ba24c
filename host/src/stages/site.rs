//! What a stage is built with.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::{Governance, WasmSettings, rate_limit};
use crate::connectors::http::server::ClientSettings;
use crate::connectors::nats::{Claims, Terms};
use crate::connectors::{Format, Target};
use crate::ledger::Ledger;
use crate::message::{PublicKey, SecretKey};
use crate::observe::recording::Recorder;
use crate::pipeline::{Env, Scout, Seat, Shared, Stage};

/// The keys that each known node signs with. This node is among them.
pub(crate) type Peers = BTreeMap<String, Vec<PublicKey>>;

/// A stage that a built-in consults.
pub(crate) enum Inner<'i> {
    Wasm(&'i WasmSettings),
    Native(&'i Shared),
}

/// One place in one pipeline of a node.
pub(crate) trait Site {
    fn env(&self) -> &Env;

    /// The name of the stage being built.
    fn stage(&self) -> &str;

    /// The kind that the pipeline gives its input.
    fn kind(&self) -> &str;

    fn key(&self) -> Arc<SecretKey>;

    fn peers(&self) -> Arc<Peers>;

    /// The names of the peers that have a `url`.
    fn mesh(&self) -> Vec<String>;

    fn ledger(&self) -> &Ledger;

    /// What paths are relative to.
    fn folder(&self) -> &Path;

    fn clients(&self) -> &BTreeMap<String, ClientSettings>;

    fn governance(&self) -> &Governance;

    /// Builds a stage for `Context::consult`. It reads the shared state of this name, if any.
    fn aside(
        &mut self,
        name: &str,
        state: Option<&str>,
        what: Inner<'_>,
    ) -> Result<(Seat, Box<dyn Stage>), String>;

    /// Makes `target` a destination of this stage, and gives the number to send to it by.
    fn destination(&mut self, target: &Target, default: Format) -> usize;

    /// The same for the library's subscribers, if there are any.
    fn subscribers(&mut self) -> Option<usize>;

    /// Loads a Wasm stage and runs its `init`.
    fn wasm(&mut self, settings: &WasmSettings) -> Result<Box<dyn Stage>, String>;

    /// Has `scout` shown each message before its turn, if this is the pipeline's first stage.
    /// An earlier one may be there to spare it the work.
    fn scout(&mut self, scout: Scout);

    /// What writes the recording at `path`, or `None` where no node runs.
    fn recorder(&mut self, path: &Path) -> std::io::Result<Option<Arc<Recorder>>>;

    /// Has `scout` shown, before its turn, each message that is sure to pass `verify`, if no
    /// other stage comes before this one.
    fn scout_verified(&mut self, scout: Scout);

    /// The pipeline's claims on these terms, which outlive one plan of it. There are none where
    /// stages are only checked or tried.
    fn claims(&mut self, terms: Terms) -> Option<Arc<Claims>>;

    /// This stage's counts, which outlive one plan of its pipeline.
    fn rates(&mut self) -> rate_limit::Table;
}
