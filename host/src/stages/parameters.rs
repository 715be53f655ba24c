//! The parameters of an invocation, for the built-ins that judge them.

use std::sync::Arc;

use serde_json::Value;

use crate::pipeline::invocation::{Fault, Stopped};
use crate::pipeline::{Context, Verdict};

/// The parameters, or else the answer for those that cannot be judged.
pub(super) fn parsed(cx: &mut Context<'_>) -> Result<Arc<Value>, Verdict> {
    let parsed = cx.underway()?.parameters();
    parsed.map_err(|why| cx.refuse(Stopped::new(Fault::Malformed, "malformed", why)))
}

pub(super) fn invalid(path: Option<String>, detail: &str) -> Stopped {
    Stopped { path, ..Stopped::new(Fault::Invalid, "validation_failed", detail) }
}
