//! Patterns over message kinds.

use serde::Deserialize;

/// A list of kinds, in which `*` stands for any text.
#[derive(Clone, Debug, PartialEq, Deserialize, schemars::JsonSchema)]
#[serde(transparent)]
pub(crate) struct Kinds(pub Vec<String>);

impl Kinds {
    pub fn matches(&self, kind: &str) -> bool {
        self.0.iter().any(|pattern| matches(pattern, kind))
    }
}

fn matches(pattern: &str, kind: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == kind };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = kind.strip_prefix(first).and_then(|kind| kind.strip_suffix(last));
    inner
        .and_then(|inner| {
            middle.split('*').try_fold(inner, |left, part| Some(left.split_once(part)?.1))
        })
        .is_some()
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, kind) in [("*", ""), ("a:*", "a:b:c"), ("*:c", "a:c"), ("a*b*c", "a-b-c")] {
            assert!(matches(pattern, kind), "{pattern} {kind}");
        }
        for (pattern, kind) in [("a", "ab"), ("a:*", "a"), ("a*a", "a"), ("a*b*c", "a-c")] {
            assert!(!matches(pattern, kind), "{pattern} {kind}");
        }
    }
}
