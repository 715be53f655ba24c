//! Runs a stage natively, under plain `cargo test`, against a host in memory.
//!
//! The stand-in keeps state, expires it, guards reserved metadata, and discards what a failed
//! call did since its last flush. It has no limits, ids or signatures, and a panic in the stage
//! is a panic in the test.

pub(crate) mod imports;
mod node;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::de::DeserializeOwned;

use crate::host::Level;
use crate::stage::{Functions, Init, Instance, Process, Tick};
use crate::{Result, Verdict};
use node::{Call, Node};

/// Where the clock starts: 2026-01-01T00:00:00Z.
const START: u64 = 1_767_225_600_000_000_000;

/// A message going into or coming out of a test. Make one from its payload with `from`,
/// then set any other field.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each field is the getter of that name on `Message`")]
pub struct TestMessage {
    pub payload: Vec<u8>,
    pub id: Option<String>,
    pub kind: String,
    pub version: u32,
    pub from_id: String,
    pub to_id: Option<String>,
    pub timestamp: u64,
    pub content_key: Option<String>,
    pub in_reply_to: Option<String>,
    pub verified: bool,
    pub signature: Option<Vec<u8>>,
    pub signed_bytes: Vec<u8>,
    pub headers: BTreeMap<String, String>,
    pub metadata: BTreeMap<String, String>,
}

impl<P: AsRef<[u8]>> From<P> for TestMessage {
    fn from(payload: P) -> Self {
        Self {
            payload: payload.as_ref().into(),
            kind: "test".into(),
            version: 1,
            from_id: "test".into(),
            timestamp: START,
            ..Self::default()
        }
    }
}

/// What one call did.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Outcome {
    /// The verdict. A tick that succeeds gives `Continue`.
    pub verdict: Verdict,
    /// The message with its edits, or as it came if the call failed.
    pub message: TestMessage,
    /// The children that stand, in order.
    pub children: Vec<TestMessage>,
    /// The warnings recorded on the message.
    pub warnings: Vec<String>,
    /// The lines logged; those of `init` come with the first call.
    pub logs: Vec<(Level, String)>,
}

/// A stage's optional functions and its node's personality, before it starts.
pub struct Builder<C> {
    functions: Functions<C>,
    node: Node,
}

impl<C: DeserializeOwned + 'static> Builder<C> {
    /// Adds the stage's `init` function.
    pub fn init(mut self, init: Init<C>) -> Self {
        self.functions = self.functions.init(init);
        self
    }

    /// Adds the stage's `tick` function.
    pub fn tick(mut self, tick: Tick<C>) -> Self {
        self.functions = self.functions.tick(tick);
        self
    }

    /// Sets one trait of the node's personality.
    pub fn personality(mut self, name: &str, value: u8) -> Self {
        self.node.personality.insert(name.into(), value);
        self
    }

    /// Starts the stage with `config` as JSON, or gives the text of its refusal.
    pub fn start(self, config: &str) -> Result<Stage, String> {
        let Self { functions, mut node } = self;
        let instance = node.lend(|| functions.start(config))?;
        Ok(Stage { instance, node })
    }
}

/// A started stage, with its own state and a clock that moves only when told to.
pub struct Stage {
    instance: Box<dyn Instance>,
    node: Node,
}

impl std::fmt::Debug for Stage {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Stage").finish_non_exhaustive()
    }
}

impl Stage {
    /// Starts a stage with `config` as JSON, or gives the text of its refusal.
    pub fn new<C: DeserializeOwned + 'static>(
        process: Process<C>,
        config: &str,
    ) -> Result<Self, String> {
        Self::builder(process).start(config)
    }

    /// For a stage that has an `init` or a `tick`, or reads the personality.
    pub fn builder<C: DeserializeOwned + 'static>(process: Process<C>) -> Builder<C> {
        Builder { functions: Functions::new(process), node: Node { now: START, ..Node::default() } }
    }

    /// Gives the stage a payload, or a whole [`TestMessage`].
    pub fn process(&mut self, message: impl Into<TestMessage>) -> Outcome {
        let message = message.into();
        let payload = message.payload.clone();
        self.call(message, |instance| instance.process(payload))
    }

    /// Runs a tick with a blank message in hand.
    pub fn tick(&mut self, closing: bool) -> Outcome {
        let blank = TestMessage { timestamp: self.node.now, ..TestMessage::from("") };
        self.call(blank, |instance| {
            instance.tick(closing).map_or_else(Verdict::Fail, |()| Verdict::Continue)
        })
    }

    /// Moves the clock forward.
    pub fn advance(&mut self, time: Duration) {
        let nanos = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        self.node.now = self.node.now.saturating_add(nanos);
    }

    /// The committed state that has not expired.
    pub fn state(&mut self) -> BTreeMap<String, Vec<u8>> {
        let entries = self.node.visible().iter();
        entries.map(|(key, entry)| (key.clone(), entry.value.clone())).collect()
    }

    fn call(
        &mut self,
        message: TestMessage,
        run: impl FnOnce(&dyn Instance) -> Verdict,
    ) -> Outcome {
        self.node.call = Some(Call {
            message: message.clone(),
            state: self.node.state.clone(),
            flushed: (self.node.state.clone(), 0),
            ..Call::default()
        });
        let mut verdict = self.node.lend(|| run(&*self.instance));
        let mut call = self.node.call.take().expect("set above");
        if let Some(name) = call.sealed {
            verdict = Verdict::Fail(format!("sealed: only the host writes the metadata `{name}`"));
        }
        if let Verdict::Fail(_) = verdict {
            let (state, children) = call.flushed;
            call.state = state;
            call.children.truncate(children);
            call.message = message;
            call.warnings.clear();
        }
        self.node.state = call.state;
        Outcome {
            verdict,
            message: call.message,
            children: call.children,
            warnings: call.warnings,
            logs: std::mem::take(&mut self.node.logs),
        }
    }
}
