//! Reads the JSON that a node answers with, to show it as text.

use serde_json::Value;

use super::escaped;

/// The items of a list, and none of anything else.
pub(super) fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// A value for a terminal, on one line. Stages and brokers write some of them.
pub(super) fn shown(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), escaped)
}

/// What a reload did, in a line for each of `changed`, `added` and `removed`.
pub(super) fn changes(reload: &Value) -> Vec<String> {
    let line = |verb: &str| {
        let names: Vec<_> = items(&reload[verb]).iter().map(shown).collect();
        (!names.is_empty()).then(|| format!("{verb}: {}", names.join(", ")))
    };
    ["changed", "added", "removed"].into_iter().filter_map(line).collect()
}
