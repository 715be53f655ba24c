//! Templates such as `fleet/{from}/{/device}`. A value is data: it never changes the
//! structure of the text around it.

use std::borrow::Cow;
use std::collections::BTreeSet;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;

use super::{Message, Pointer};

const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'_').remove(b'-');
/// The longest MQTT topic, and a bound for every other use.
const MAX_RENDERED: usize = 65_535;

/// Where the rendered text goes, which decides what a value may hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Place {
    Key,
    Topic,
    /// Of NATS.
    Subject,
    Path,
    /// The path and query of one.
    Url,
    Header,
}

#[derive(Clone, Debug, PartialEq, Deserialize, schemars::JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(crate) struct Template {
    source: String,
    parts: Vec<Part>,
}

#[derive(Clone, Debug, PartialEq)]
enum Part {
    Text(String),
    Value { name: String, field: Field, spans_levels: bool },
}

#[derive(Clone, Debug, PartialEq)]
enum Field {
    Id,
    Kind,
    From,
    To,
    Meta(String),
    Header(String),
    Payload(Pointer),
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(source: String) -> Result<Self, String> {
        let mut parts = Vec::new();
        let mut text = String::new();
        let mut rest = source.as_str();
        while let Some(at) = rest.find(['{', '}']) {
            text.push_str(&rest[..at]);
            rest = &rest[at..];
            if rest.starts_with("{{") || rest.starts_with("}}") {
                text.push_str(&rest[..1]);
                rest = &rest[2..];
                continue;
            }
            let Some((name, after)) = rest.strip_prefix('{').and_then(|rest| rest.split_once('}'))
            else {
                let brace = &rest[..1];
                return Err(format!(
                    "this template has a lone `{brace}`; write `{brace}{brace}` for the character itself"
                ));
            };
            parts.push(Part::Text(std::mem::take(&mut text)));
            parts.push(Part::value(name)?);
            rest = after;
        }
        parts.push(Part::Text(text + rest));
        Ok(Self { source, parts })
    }
}

impl Part {
    fn value(name: &str) -> Result<Self, String> {
        let spanning = name.strip_suffix('*').filter(|name| name.starts_with("meta."));
        let field = match spanning.unwrap_or(name) {
            "id" => Field::Id,
            "kind" => Field::Kind,
            "from" => Field::From,
            "to" => Field::To,
            path if path.starts_with('/') => Field::Payload(path.to_owned().try_into()?),
            other => match other.split_once('.') {
                Some(("meta", name)) if !name.is_empty() => Field::Meta(name.into()),
                Some(("header", name)) if !name.is_empty() => Field::Header(name.into()),
                _ => {
                    return Err(format!(
                        "a template has no `{{{name}}}`; it knows {{id}}, {{kind}}, {{from}}, {{to}}, \
                         {{meta.NAME}}, {{header.NAME}} and, for a field of the payload, {{/{name}}}"
                    ));
                }
            },
        };
        Ok(Self::Value { name: name.into(), field, spans_levels: spanning.is_some() })
    }
}

impl Template {
    pub fn source(&self) -> &str {
        &self.source
    }

    /// The whole text, if no part of it comes from a message.
    pub fn fixed(&self) -> Option<&str> {
        match self.parts.as_slice() {
            [Part::Text(text)] => Some(text),
            _ => None,
        }
    }

    /// The stretches of text around its values.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().filter_map(|part| match part {
            Part::Text(text) => Some(text.as_str()),
            Part::Value { .. } => None,
        })
    }

    /// What stands between each pair of braces. One comes between each two of its `texts`.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().filter_map(|part| match part {
            Part::Text(_) => None,
            Part::Value { name, .. } => Some(name.as_str()),
        })
    }

    /// Whether some values would make it `path`.
    pub fn could_give_path(&self, path: &str) -> bool {
        // The lengths of `path` that the parts so far can give.
        let mut lengths = BTreeSet::from([0]);
        let path = path.as_bytes();
        for part in &self.parts {
            let after = |&at: &usize| match part {
                Part::Text(text) if path[at..].starts_with(text.as_bytes()) => {
                    at + text.len()..at + text.len() + 1
                }
                Part::Text(_) => 0..0,
                Part::Value { spans_levels, .. } => {
                    let level = path[at..].iter().take_while(|it| **it != b'/' || *spans_levels);
                    at + 1..at + 1 + level.count()
                }
            };
            lengths = lengths.iter().flat_map(after).collect();
        }
        lengths.contains(&path.len())
    }

    /// The error is the detail of a `bad_template` failure.
    pub fn render(&self, message: &Message, place: Place) -> Result<Cow<'_, str>, String> {
        if let Some(text) = self.fixed() {
            return Ok(text.into());
        }
        let fault = |why: String| match place {
            // Their text may hold a token.
            Place::Url | Place::Header => why,
            _ => format!("template `{}`: {why}", self.source),
        };
        let too_long = || fault(format!("the result is over {MAX_RENDERED} bytes"));
        let mut out = String::new();
        for part in &self.parts {
            match part {
                Part::Text(text) => out.push_str(text),
                Part::Value { name, field, spans_levels } => {
                    let value = field.read(message, name).map_err(fault)?;
                    if out.len() + value.len() > MAX_RENDERED {
                        return Err(too_long());
                    }
                    place.append(&mut out, &value, *spans_levels).map_err(|why| {
                        let shown: String = value.chars().take(80).collect();
                        fault(format!("`{{{name}}}` is {shown:?}, which {why}"))
                    })?;
                }
            }
        }
        match out.len() {
            0 => Err(fault("the result is empty".into())),
            1..=MAX_RENDERED => Ok(out.into()),
            _ => Err(too_long()),
        }
    }
}

impl Field {
    fn read<'m>(&self, message: &'m Message, name: &str) -> Result<Cow<'m, str>, String> {
        let value = match self {
            Self::Id => return Ok(message.id().to_string().into()),
            Self::Payload(pointer) => return pointer.read(message.payload()),
            Self::Kind => Some(message.kind()),
            Self::From => Some(message.from_id()),
            Self::To => message.to_id(),
            Self::Meta(name) => message.meta(name),
            Self::Header(name) => message.header(name),
        };
        value.map(Cow::from).ok_or_else(|| format!("the message has no `{name}`"))
    }
}

impl Place {
    fn append(self, out: &mut String, value: &str, spans_levels: bool) -> Result<(), &'static str> {
        let strays = |level| matches!(level, "" | "." | "..");
        match self {
            // Values are encoded, so a `?` is the template's own, and has begun the query.
            Self::Url if !out.contains('?') => {
                let levels = value.split(|c| c == '/' && spans_levels);
                for (at, level) in levels.enumerate() {
                    if strays(level) {
                        return Err("would leave its place");
                    }
                    out.extend((at > 0).then_some('/'));
                    out.extend(utf8_percent_encode(level, ENCODED));
                }
                return Ok(());
            }
            Self::Key | Self::Url => {
                out.extend(utf8_percent_encode(value, ENCODED));
                return Ok(());
            }
            _ if value.chars().any(is_unprintable) => return Err("holds a control character"),
            Self::Header => {}
            Self::Subject if value.contains(['*', '>']) => return Err("would add a wildcard"),
            Self::Subject if value.contains(char::is_whitespace) => return Err("holds a space"),
            Self::Subject if value.contains('.') && !spans_levels => {
                return Err("would add a token");
            }
            Self::Subject if value.split('.').any(str::is_empty) => {
                return Err("would leave a token empty");
            }
            Self::Subject
                if out.is_empty() && (value.starts_with('$') || value.starts_with("_INBOX")) =>
            {
                return Err("would name one of the broker's own subjects");
            }
            Self::Subject => {}
            _ if value.contains('/') && !spans_levels => return Err("would leave its place"),
            Self::Topic if value.contains(['+', '#']) => return Err("would add a wildcard"),
            Self::Topic if out.is_empty() && value.starts_with('$') => {
                return Err("would name one of the broker's own topics");
            }
            Self::Path if value.split('/').any(strays) => {
                return Err("would leave its place");
            }
            Self::Topic | Self::Path => {}
        }
        out.push_str(value);
        Ok(())
    }
}

/// Control characters and Unicode's non-characters: a broker hangs up on either.
fn is_unprintable(c: char) -> bool {
    c.is_control() || ('\u{fdd0}'..='\u{fdef}').contains(&c) || u32::from(c) & 0xfffe == 0xfffe
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(template: &str, place: Place, payload: &str) -> Result<String, String> {
        let message = Message::new("a:b", payload).with_meta("mqtt.topic", "x/y");
        Template::try_from(template.to_owned())?.render(&message, place).map(Cow::into_owned)
    }

    #[test]
    fn numbers_keep_their_spelling() {
        let payload = r#"{"n":9007199254740993,"a":[0,{"f":1.10}]}"#;
        assert_eq!(render("{/n}:{/a/1/f}", Place::Key, payload).unwrap(), "9007199254740993:1.10");
    }

    #[test]
    fn different_values_never_give_one_key() {
        let key = |payload| render("{/a}:{/b}", Place::Key, payload).unwrap();
        assert_eq!(key(r#"{"a":"x:y","b":"\u00e9"}"#), "x%3Ay:%C3%A9");
        assert_eq!(key(r#"{"a":"x","b":"y:é"}"#), "x:y%3A%C3%A9");
    }

    #[test]
    fn a_value_cannot_leave_its_place() {
        for value in ["a/b", "+", "#", "$SYS", "a\\u0000"] {
            assert!(
                render("{/v}/t", Place::Topic, &format!(r#"{{"v":"{value}"}}"#)).is_err(),
                "{value}"
            );
        }
        for value in ["..", ".", "", "a/b"] {
            assert!(
                render("d/{/v}/f", Place::Path, &format!(r#"{{"v":"{value}"}}"#)).is_err(),
                "{value}"
            );
        }
        assert!(render("t/{meta.mqtt.topic}", Place::Topic, "").is_err());
        assert_eq!(render("t/{meta.mqtt.topic*}", Place::Topic, "").unwrap(), "t/x/y");
    }

    #[test]
    fn in_a_url_a_value_is_encoded_and_cannot_climb() {
        let url = |template, value| render(template, Place::Url, &format!(r#"{{"v":"{value}"}}"#));
        assert_eq!(url("/a/{/v}", "../b?c#d").unwrap(), "/a/..%2Fb%3Fc%23d");
        assert_eq!(url("/{meta.mqtt.topic*}?v={/v}", "..").unwrap(), "/x/y?v=..");
        for value in ["..", ".", ""] {
            let error = url("/hush/.{/v}/b", value).unwrap_err();
            assert!(error.contains("would leave its place") && !error.contains("hush"), "{error}");
        }
    }

    #[test]
    fn a_missing_value_is_named() {
        for payload in ["{}", r#"{"a":1}"#, r#"{"a":{"b":null}}"#] {
            assert!(render("{/a/b}", Place::Key, payload).unwrap_err().contains("has no `/a/b`"));
        }
        assert!(render("{/a}", Place::Key, r#"{"a":nan}"#).unwrap_err().contains("not JSON"));
        assert!(render("{to}", Place::Key, "").unwrap_err().contains("has no `to`"));
    }

    #[test]
    fn an_index_has_one_spelling() {
        assert_eq!(render("{/0}{/1}", Place::Key, "[7,8]").unwrap(), "78");
        assert_eq!(render("{/01}", Place::Key, r#"{"01":9}"#).unwrap(), "9");
        for template in ["{/01}", "{/+1}", "{/00}"] {
            assert!(render(template, Place::Key, "[7,8]").unwrap_err().contains("has no"));
        }
    }

    #[test]
    fn a_pointer_and_a_result_are_bounded() {
        let payload = format!("{}7{}", "[".repeat(100), "]".repeat(100));
        let steps = |count| render(&format!("{{{}}}", "/0".repeat(count)), Place::Key, &payload);
        assert_eq!(steps(100).unwrap(), "7");
        assert!(steps(101).unwrap_err().contains("at most 100 steps"));
        let long = |count| render("{/0}", Place::Key, &format!("[\"{}\"]", "x".repeat(count)));
        assert!(long(65_535).is_ok() && long(65_536).unwrap_err().contains("over 65535 bytes"));
    }

    #[test]
    fn doubled_braces_are_literal() {
        assert_eq!(render("{{{kind}}}", Place::Topic, "").unwrap(), "{a:b}");
        assert!(render("a}", Place::Topic, "").unwrap_err().contains("lone `}`"));
        assert!(render("{device}", Place::Topic, "").unwrap_err().contains("{/device}"));
    }
}
