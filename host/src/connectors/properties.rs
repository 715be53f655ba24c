//! Checks of conditions and of line outputs.

use serde::de::IgnoredAny;
use serde_json::json;

use super::{Condition, Format};
use crate::message::Message;

/// The model keeps every length of the text that the pattern so far can match.
fn matches(pattern: &str, text: &str) -> bool {
    let text: Vec<_> = text.chars().collect();
    let lengths = pattern.chars().fold(vec![0], |lengths: Vec<usize>, wanted| match wanted {
        '*' => lengths.first().map_or(Vec::new(), |least| (*least..=text.len()).collect()),
        _ => lengths.iter().filter(|at| text.get(**at) == Some(&wanted)).map(|at| at + 1).collect(),
    });
    lengths.contains(&text.len())
}

/// Either pattern may match the kind, and the second must match the metadata.
pub(crate) fn check_condition(patterns: [&str; 2], kind: &str, meta: &str) -> bool {
    let when = json!({ "kind": patterns, "meta": { "m": patterns[1] } });
    let condition: Condition = serde_json::from_value(when).expect("any text is a pattern");
    let expected = patterns.iter().any(|it| matches(it, kind)) && matches(patterns[1], meta);
    let message = Message::new(kind, "").with_header("m", meta);
    assert!(!condition.holds(&message));
    assert_eq!(condition.holds(&message.with_meta("m", meta)), expected);
    expected
}

/// A payload becomes one line, from which it can be told.
pub(crate) fn check_output(payload: &[u8]) {
    let mut line = Vec::new();
    Format::Payload.write_line(&Message::new("k", payload), &mut line);
    let is_break = |byte: &u8| b"\r\n".contains(byte);
    assert!(line.pop() == Some(b'\n') && !line.iter().any(is_break));
    if !payload.iter().any(is_break) {
        assert_eq!(line, payload);
    } else if serde_json::from_slice::<IgnoredAny>(payload).is_ok() {
        let tree = |json| serde_json::from_slice::<serde_json::Value>(json).ok();
        assert_eq!((line.len(), tree(&line)), (payload.len(), tree(payload)));
    } else {
        let text: String = serde_json::from_slice(&line).expect("a JSON string");
        assert!(str::from_utf8(payload).ok().is_none_or(|payload| payload == text));
    }
}

#[cfg(test)]
#[test]
fn a_condition_holds_when_the_model_says_so() {
    use crate::properties::seeded::{holds_for, joined};

    let pattern = || joined(&["a", "é", "*", "*", ""], "", 5);
    let text = || joined(&["a", "a", "é", "*", ""], "", 5);
    holds_for(2000, (pattern(), pattern(), text(), text()), |(one, other, kind, meta)| {
        check_condition([&one, &other], &kind, &meta)
    });
}
