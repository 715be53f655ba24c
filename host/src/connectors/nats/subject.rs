//! Subjects, and the filters that choose among them.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::message::Template;

/// A server hangs up on a line of its protocol over 4 KiB, and a subject is part of one.
const MAX_SUBJECT: usize = 2048;
/// Stands for a template's value. No filter holds a control character.
const VALUE: &str = "\u{1}";
/// The same, for one that may span tokens.
const SPAN: &str = "\u{2}";

/// A subject, in which `*` stands for one token and a last `>` for one or more.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", rename = "SubjectFilter")]
pub(crate) struct Filter(String);

impl TryFrom<String> for Filter {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        check_tokens(&text)?;
        if text.split('.').any(|token| token.len() > 1 && token.contains(['*', '>'])) {
            return Err("a wildcard is a whole token, as in `fleet.*.heat` or `fleet.>`".into());
        }
        if text.contains(">.") {
            return Err("`>` can only be the last token of a subject".into());
        }
        Ok(Self(text))
    }
}

impl Filter {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it matches all that `subject`, which may be a filter, stands for.
    pub fn covers(&self, subject: &str) -> bool {
        let mut theirs = subject.split('.');
        for ours in self.0.split('.') {
            match (ours, theirs.next()) {
                (">", Some(_)) => return true,
                ("*", Some(token)) if token != ">" && !token.contains(SPAN) => {}
                (_, Some(token)) if token == ours => {}
                _ => return false,
            }
        }
        theirs.next().is_none()
    }

    /// Whether some subject matches both.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        let (mut ours, mut theirs) = (self.0.split('.'), other.0.split('.'));
        loop {
            match (ours.next(), theirs.next()) {
                (None, None) | (Some(">"), Some(_)) | (Some(_), Some(">")) => return true,
                (Some(a), Some(b)) if a == b || a == "*" || b == "*" => {}
                _ => return false,
            }
        }
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn check_tokens(text: &str) -> Result<(), String> {
    if text.len() > MAX_SUBJECT {
        Err(format!("a subject has at most {MAX_SUBJECT} bytes"))
    } else if text.split('.').any(str::is_empty) {
        Err("a subject is tokens with dots between them, and none may be empty".into())
    } else if text.contains(|c: char| c.is_whitespace() || c.is_control()) {
        Err("a subject cannot hold a space or a control character".into())
    } else {
        Ok(())
    }
}

/// Whether a message can be published to it.
pub(super) fn check_literal(subject: &str) -> Result<(), String> {
    check_tokens(subject)?;
    match subject.contains(['*', '>']) {
        true => Err("a subject to publish to cannot hold the wildcards `*` and `>`".into()),
        false => Ok(()),
    }
}

/// Refuses a template that no message could make a subject of.
pub(crate) fn check_subject(subject: &Template) -> Result<(), String> {
    check_literal(&subject.texts().collect::<Vec<_>>().join("x"))
}

/// Whether all that is published to `subject` comes back through `filter`.
pub(crate) fn loops(subject: &Template, filter: &Filter) -> bool {
    let values = subject.fields().map(|field| match field {
        "meta.nats.subject*" => filter.as_str(),
        field if field.starts_with("meta.") && field.ends_with('*') => SPAN,
        _ => VALUE,
    });
    let parts = subject.texts().zip(values.chain([""]));
    filter.covers(&parts.flat_map(|(text, value)| [text, value]).collect::<String>())
}
