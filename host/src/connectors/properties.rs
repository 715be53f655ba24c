//! Checks of conditions, and of inputs and outputs of lines.

use std::io::{self, Read};

use serde::de::IgnoredAny;
use serde_json::{json, value::RawValue};

use super::{Condition, Format, Framing, Messages};
use crate::message::Message;
use crate::pipeline::Form;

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

/// Gives at most so many bytes in a read.
struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(self.1 as u64).read(buffer)
    }
}

/// A message, or the size of one that is over the limit.
type Cut = Result<Vec<u8>, u64>;

/// With the error that ended the input, if any.
fn cut(framing: Framing, limit: usize, input: Trickle<'_>) -> (Vec<Cut>, Option<String>) {
    let (mut messages, mut all) = (Messages::new(input, framing, limit, String::new()), Vec::new());
    loop {
        let more = messages.read(|_, item| match item.form {
            Form::Oversize(size) => all.push(Err(size)),
            _ => all.push(Ok(item.message.payload().into())),
        });
        if !matches!(more, Ok(true)) {
            return (all, more.err().map(|error| error.to_string()));
        }
    }
}

/// The messages are the same for reads of any size, and those of a model where there is one.
/// Answers whether the input was a JSON array.
pub(crate) fn check_input(limit: usize, step: usize, input: &[u8]) -> bool {
    let [binary, lines, json] = [Framing::Binary, Framing::Lines, Framing::Json].map(|framing| {
        let whole = cut(framing, limit, Trickle(input, usize::MAX));
        assert_eq!(cut(framing, limit, Trickle(input, step)), whole, "{framing:?}");
        whole
    });
    let sized = |it: &[u8]| if it.len() > limit { Err(it.len() as u64) } else { Ok(it.to_vec()) };
    let pieces = input.split(|byte| *byte == b'\n').filter(|line| !line.is_empty());
    assert_eq!(binary, (pieces.map(sized).collect(), None));

    // With no zero byte, UTF-8 cannot be taken for anything else.
    let Some(text) = str::from_utf8(input).ok().filter(|text| !text.contains('\0')) else {
        return false;
    };
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let pieces = text.split('\n').map(|line| line.strip_suffix('\r').unwrap_or(line).as_bytes());
    let pieces = pieces.filter(|line| line.len() > limit || !line.trim_ascii().is_empty());
    assert_eq!(lines, (pieces.map(sized).collect(), None));

    let Ok(elements) = serde_json::from_str::<Vec<&RawValue>>(text) else { return false };
    let elements = elements.iter().map(|it| sized(it.get().replace("\r\n", "\n").as_bytes()));
    assert_eq!(json, (elements.collect(), None));
    true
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

#[cfg(test)]
#[test]
fn an_input_is_cut_as_the_model_cuts_it() {
    use crate::properties::seeded::{holds_for, joined};

    let pieces =
        &["1", "\"é]\"", "{\"a\":\r\n[]}", "\n\n null ", "[[],{}]", "\u{feff}", "\"", "\r"];
    holds_for(300, (0..16_usize, 1..9_usize, joined(pieces, ",", 5)), |(limit, step, inside)| {
        check_output(inside.as_bytes());
        check_input(limit, step, format!("[{inside}]").as_bytes())
    });
}
