//! What the record holds of one policy's decision.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use smol_str::SmolStr;

use super::Ulid;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Judgement {
    pub id: Ulid,
    pub name: SmolStr,
    /// None for a policy that is missing.
    pub version: Option<SmolStr>,
    pub decision: Decision,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// How it decided. This is for operators, and not for the caller.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub evidence: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Decision {
    Pass,
    Warn,
    Block,
}
