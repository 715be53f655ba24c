//! How a message ended.

use serde::{Serialize, Serializer, ser::SerializeMap};
use smol_str::SmolStr;

use super::{Failure, Verdict};
use crate::message::Message;

/// How one message ended. It serialises to a line of `--outcomes`.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub(crate) pipeline: SmolStr,
    /// Empty if the message passed every stage.
    pub(crate) stage: SmolStr,
    pub(crate) verdict: Verdict,
    pub(crate) message: Message,
    pub(crate) warnings: Vec<String>,
    pub(crate) kept: bool,
    /// It is kept for the pipeline's `errors-to`, and not as a dead letter.
    pub(crate) passed_on: bool,
    /// What its events go by, or 0.
    pub(crate) trip: u64,
}

impl Outcome {
    pub(crate) fn failed(
        pipeline: SmolStr,
        stage: SmolStr,
        message: Message,
        failure: Failure,
        kept: bool,
    ) -> Self {
        Self {
            pipeline,
            stage,
            verdict: failure.into(),
            message,
            warnings: Vec::new(),
            kept,
            passed_on: false,
            trip: 0,
        }
    }

    /// The pipeline that it ended in.
    pub fn pipeline(&self) -> &str {
        &self.pipeline
    }

    /// The stage that dropped or failed it. `input` stands for the checks before the first.
    pub fn stage(&self) -> Option<&str> {
        Some(self.stage.as_str()).filter(|name| !name.is_empty())
    }

    /// Continue, if it passed every stage, or else the drop or failure that stopped it.
    pub fn verdict(&self) -> &Verdict {
        &self.verdict
    }

    /// The message as it stood at the end.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// What stages warned of on the way.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// After a failure: whether the node kept the message, as a dead letter or to send later.
    pub fn kept(&self) -> bool {
        self.kept
    }
}

impl Serialize for Outcome {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut line = out.serialize_map(None)?;
        line.serialize_entry("pipeline", self.pipeline())?;
        line.serialize_entry("outcome", self.verdict.as_str())?;
        line.serialize_entry("stage", &self.stage())?;
        line.serialize_entry("reason", &self.verdict.reason())?;
        line.serialize_entry("detail", &self.verdict.failure().map(|failure| failure.detail()))?;
        line.serialize_entry("id", &format_args!("{}", self.message.id()))?;
        if let Some(invocation) = self.message.meta("host.invocation") {
            line.serialize_entry("invocation", invocation)?;
        }
        if !self.warnings.is_empty() {
            line.serialize_entry("warnings", &self.warnings)?;
        }
        line.end()
    }
}
