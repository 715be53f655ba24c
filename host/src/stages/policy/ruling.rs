//! What a policy, or one part of a hybrid, has decided.

use serde_json::{Value, json};

use crate::pipeline::clip;
use crate::pipeline::invocation::Decision;

/// Of the reasons, rules and errors of one ruling, this many each are kept.
pub(super) const MAX_LISTED: usize = 16;
const MAX_REASON: usize = 256;
const MAX_ERROR: usize = 1024;

pub(super) struct Ruling {
    pub decision: Decision,
    /// For the caller. A pass has none.
    pub reasons: Vec<String>,
    /// For operators.
    pub evidence: Value,
    /// It blocks because it could not decide.
    pub broken: bool,
}

impl Ruling {
    pub fn new<'r>(
        decision: Decision,
        given: impl IntoIterator<Item = &'r str>,
        evidence: Value,
    ) -> Self {
        let mut reasons = Vec::<String>::new();
        for reason in given.into_iter().map(|reason| clip(reason, MAX_REASON)) {
            if reasons.len() < MAX_LISTED && !reasons.iter().any(|known| known == reason) {
                reasons.push(reason.into());
            }
        }
        Self { decision, reasons, evidence, broken: false }
    }

    /// The errors may tell of the policy's insides, so the caller is not shown them.
    pub fn broken(errors: impl IntoIterator<Item = String>, mut evidence: Value) -> Self {
        let errors = errors.into_iter().take(MAX_LISTED);
        evidence["errors"] = errors.map(|error| Value::from(clip(&error, MAX_ERROR))).collect();
        Self { broken: true, ..Self::new(Decision::Block, ["policy_error"], evidence) }
    }

    pub fn missing() -> Self {
        Self::new(Decision::Block, ["policy_missing"], json!({ "kind": "missing" }))
    }

    pub fn reason(&self) -> Option<String> {
        Some(self.reasons.join(", ")).filter(|reason| !reason.is_empty())
    }

    /// Its evidence with its own decision, which another part may overrule.
    pub fn as_part(&self) -> Value {
        let mut part = self.evidence.clone();
        part["decision"] = self.decision.as_str().into();
        part["reason"] = self.reason().into();
        part
    }
}
