//! Short texts from headers and settings: what is read is written so that it reads the same.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use crate::connectors::http::Origin;
use crate::message::{Id, Message, PublicKey, format_timestamp, parse_timestamp};
use crate::pipeline::{TraceParent, invocation::Ulid};
use crate::settings::{Period, Size};

pub(super) fn check(text: &str) {
    check_traceparent(text);
    comes_back::<Origin>(text);
    comes_back::<Period>(text);
    comes_back::<PublicKey>(text);
    comes_back::<Ulid>(text);
    let is_id = text.len() == 32 && is_lower_hex(text);
    assert_eq!(Id::parse(text).map(|id| id.to_string()), is_id.then(|| text.into()));
    assert!(parse_timestamp(text).is_none_or(|nanos| format_timestamp(nanos) == text));
    if let Ok(Size(bytes)) = serde_json::from_value(text.into()) {
        assert!(bytes > 0 && text.contains(|c: char| c.is_ascii_digit()));
    }
}

fn comes_back<T: FromStr + Display + Debug + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse::<T>().ok(), Some(value));
    }
}

fn is_lower_hex(text: &str) -> bool {
    text.chars().all(|c| "0123456789abcdef".contains(c))
}

/// The model goes by the columns of the standard.
fn check_traceparent(text: &str) {
    let field = |at: std::ops::Range<usize>| text.get(at).filter(|it| is_lower_hex(it));
    let expected = (|| {
        let (version, trace, span) = (field(0..2)?, field(3..35)?, field(36..52)?);
        let sampled = u8::from_str_radix(field(53..55)?, 16).ok()? % 2;
        let is_zero = |digits: &str| digits.chars().all(|c| c == '0');
        let is_fit = [2, 35, 52].iter().all(|at| text.as_bytes()[*at] == b'-')
            && (text.len() == 55 || (version != "00" && text[55..].starts_with('-')))
            && !(version == "ff" || is_zero(trace) || is_zero(span))
            && !text.contains(char::is_control);
        is_fit.then(|| format!("00-{trace}-{span}-0{sampled}"))
    })();
    let message = Message::new("k", "").with_meta("host.traceparent", text);
    assert_eq!(TraceParent::of(&message).map(|it| it.to_string()), expected);
}
