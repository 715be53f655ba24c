//! Reads parameters as JSON, in the one way that all who judge them share.

use serde_json::Value;

/// The error is for the caller.
pub(super) fn parse(bytes: &[u8]) -> Result<Value, String> {
    serde_json::from_slice(bytes).map_err(|error| format!("the parameters are not JSON: {error}"))
}
