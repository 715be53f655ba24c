//! Says what is wrong with a document in its writer's terms.

use std::ops::Range;

use toml::de::DeValue;

use super::Value;
use crate::config::problem::masked;
use crate::settings::suggest;
use crate::text::{hint_at, unseen};

/// serde speaks of fields, variants and Rust's types; a config has keys and values.
pub(super) fn in_our_words(message: &str, more_keys: &[&str]) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let first = quoted.next().unwrap_or_default();
    if message.starts_with("unknown field") {
        let known: Vec<_> = quoted.chain(more_keys.iter().copied()).collect();
        let hint = match first {
            "notify" if known.contains(&"to") => "; did you mean `to`?".into(),
            _ if known.is_empty() => "; there are no settings here".into(),
            _ => suggest(first, known),
        };
        return format!("unknown key `{first}`{hint}");
    }
    if message.starts_with("unknown variant") {
        let known = Vec::from_iter(quoted);
        let is_stream = known.contains(&"stdin") || known.contains(&"stdout");
        let hint = match first {
            _ if !is_stream || !first.contains(['.', '/']) => suggest(first, known),
            _ => r#"; say what it is, as in `{ file = "…" }` or `{ mqtt = "…" }`"#.into(),
        };
        return format!("unknown value `{}`{hint}", masked(first));
    }
    if message.starts_with("missing field") {
        return format!("the key `{first}` is missing");
    }
    let Some((found, expected)) = message.split_once(", expected ") else { return message.into() };
    let found = found.trim_start_matches("invalid type: ").trim_start_matches("invalid value: ");
    let found = match found {
        "map" => "a table",
        "sequence" => "a list",
        other => &masked(other),
    };
    let expected = match expected {
        "a map" => "a table",
        "a sequence" => "a list",
        "path string" => "a path",
        "u8" | "u16" | "u32" | "u64" | "usize" => "a whole number",
        other if other.starts_with("struct ") => "a table",
        other => other,
    };
    format!("expected {expected}, found {found}")
}

/// Adds the likely cause, where it is a habit from another format or a word processor's doing.
pub(super) fn syntax_error(source: &str, span: Range<usize>, message: &str) -> String {
    let (before, after) = source.split_at(source.floor_char_boundary(span.start));
    let before = before.rsplit('\n').next().unwrap_or_default();
    let line = format!("{before}{}", after.lines().next().unwrap_or_default());
    let is_escape = message.contains("escape") || message.contains("unicode");
    let cause = if line.trim_start().starts_with([';', '/']) {
        "; a comment starts with `#`".into()
    } else if is_escape && before.contains('\\') {
        "; a `\\` between double quotes starts an escape, so use single quotes".into()
    } else if message.contains("expected `=`") && line.contains(':') && !line.contains('=') {
        "; TOML has `key = value`, with no colon".into()
    } else {
        hint_at(source, span.start)
    };
    format!("{message}{cause}")
}

/// Finds the strings that are not what they seem to be. An escape is taken to be meant.
pub(super) fn deceptive_in(
    value: &Value<'_>,
    source: &str,
    warn: &mut impl FnMut(Range<usize>, String),
) {
    match value.get_ref() {
        DeValue::String(_) => {
            let written = source.get(value.span()).unwrap_or_default();
            if let Some(found) = written.chars().find_map(unseen) {
                let why =
                    format!("this string has {found}; if that is meant, write it as `\\uXXXX`");
                warn(value.span(), why);
            } else if written.trim_start_matches(['"', '\'']).starts_with("~/") {
                warn(
                    value.span(),
                    "`~` is a folder of that name here; for home, write `${HOME}`".into(),
                );
            }
        }
        DeValue::Array(items) => items.iter().for_each(|item| deceptive_in(item, source, warn)),
        DeValue::Table(table) => {
            table.iter().for_each(|(_, value)| deceptive_in(value, source, warn))
        }
        _ => {}
    }
}
