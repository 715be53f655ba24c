//! Checks of a config's text, and of `${NAME}`.

#[cfg(test)]
mod placing;

use toml::de::{DeTable, DeValue};

use super::document::{bounds::check_depth, expand};
use super::{Config, Problem, locate::data_in};

/// It is refused with problems that can be shown, or else its data folder is the one that is
/// found without checking it.
pub(crate) fn check(text: &str) {
    let located = data_in(text);
    if check_depth(text).is_ok() {
        let root = DeValue::Table(DeTable::parse_recoverable(text).0.into_inner());
        if may_name_a_real_file(&root, false) {
            return;
        }
    }
    match Config::parse(text, "/no/such/folder") {
        Ok(config) => assert_eq!(located, Ok(config.plan.node.data)),
        Err(error) => {
            let lines = Vec::from_iter(error.problems().iter().filter_map(Problem::line));
            assert!((1..=101).contains(&error.problems().len()) && !error.to_string().is_empty());
            assert!(lines.is_sorted() && lines.last() <= Some(&text.split('\n').count()));
        }
    }
}

/// These keys have files read, and only a plain name is sure to stay in the folder.
fn may_name_a_real_file(value: &DeValue<'_>, is_read: bool) -> bool {
    const READ: [&str; 5] = ["tls", "credentials", "validate", "cedar", "entities"];
    match value {
        DeValue::String(text) => is_read && text.contains(['/', '\\', ':', '$', '%']),
        DeValue::Array(items) => items.iter().any(|it| may_name_a_real_file(it.get_ref(), is_read)),
        DeValue::Table(table) => table.iter().any(|(key, value)| {
            may_name_a_real_file(value.get_ref(), is_read || READ.contains(&&**key.get_ref()))
        }),
        _ => false,
    }
}

/// The model goes a character at a time. Escaped, any text stands for itself.
pub(crate) fn check_expansion(text: &str) -> bool {
    assert_eq!(expand(&text.replace("${", "$${")).as_deref(), Ok(text));
    let model = || {
        let (mut out, mut rest) = (String::new(), text);
        while let Some(first) = rest.chars().next() {
            let (piece, after) = match (rest.strip_prefix("$${"), rest.strip_prefix("${")) {
                (Some(after), _) => ("${".into(), after),
                (_, Some(after)) => {
                    let (name, after) = after.split_once('}')?;
                    (std::env::vars_os().find(|it| it.0 == name)?.1.into_string().ok()?, after)
                }
                _ => (first.into(), &rest[first.len_utf8()..]),
            };
            (out, rest) = (out + &piece, after);
        }
        Some(out)
    };
    // Not `assert_eq`, which would print the environment's values.
    let expanded = expand(text).ok();
    assert!(expanded == model(), "{text}");
    expanded.is_some()
}

#[cfg(test)]
#[test]
fn the_environment_is_read_as_the_model_says() {
    use crate::properties::seeded::{holds_for, joined};

    let pieces = &["$", "$", "{", "}", "${", "PATH", "${PATH}", "é", "=", "\0"];
    holds_for(1000, joined(pieces, "", 6), |text| check_expansion(&text));
}
