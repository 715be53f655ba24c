//! Times, sizes and counts.

use std::{borrow::Cow, fmt, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde::de::{Deserializer, Error, Unexpected, Visitor};

/// A time above zero, such as "500ms" or "7d".
#[derive(Clone, Copy, Debug, PartialEq, JsonSchema)]
pub(crate) struct Period(#[schemars(with = "String")] pub Duration);

impl Period {
    /// Far enough for any use, and near enough to add to any instant.
    const MAX: Duration = Duration::from_secs(100 * 365 * 86_400);

    pub const fn secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub fn nanos(self) -> u64 {
        self.0.as_nanos() as u64
    }
}

impl std::str::FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // To the parser `M` is a month, which nobody who writes "5M" means.
        let plain = text.to_lowercase().replace("milliseconds", "ms").replace("millisecond", "ms");
        match humantime::parse_duration(&plain) {
            Ok(Duration::ZERO) => Err("this time must be above zero".into()),
            Ok(time) if time > Self::MAX => Err("this time must be under 100 years".into()),
            Ok(time) => Ok(Self(time)),
            Err(_) => Err(not_a(text, r#"time such as "500ms", "5s", "2h" or "7d""#)),
        }
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let expecting = r#"a time with its unit, such as "500ms" or "5s""#;
        input.deserialize_any(Text(expecting))?.parse().map_err(D::Error::custom)
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// A number of bytes above zero, such as "64MiB".
#[derive(Clone, Copy, Debug, PartialEq, JsonSchema)]
pub(crate) struct Size(#[schemars(with = "String")] pub u64);

impl Size {
    /// The parser knows only the letters.
    const WORDS: [(&str, &str); 8] = [
        ("bytes", "b"),
        ("byte", "b"),
        ("kilo", "k"),
        ("mega", "m"),
        ("giga", "g"),
        ("kibi", "ki"),
        ("mebi", "mi"),
        ("gibi", "gi"),
    ];

    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    pub fn bytes(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = input.deserialize_any(Text(r#"a size with its unit, such as "64MiB""#))?;
        let mut plain = text.to_lowercase().replace(char::is_whitespace, " ");
        for (word, letters) in Self::WORDS {
            plain = plain.replace(word, letters);
        }
        match plain.trim().parse::<bytesize::ByteSize>() {
            Ok(size) if size.0 > 0 => Ok(Self(size.0)),
            Ok(_) => Err(D::Error::custom("this size must be above zero")),
            Err(_) => Err(D::Error::custom(not_a(&text, r#"size such as "64MiB""#))),
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        bytesize::ByteSize(self.0).display().iec().fmt(f)
    }
}

/// "1,500" is either of two numbers, so a comma is never read.
fn not_a(text: &str, kind: &str) -> String {
    let comma = if text.contains(',') { "; write it with no comma, as in 1.5 or 1500" } else { "" };
    format!("`{text}` is not a {kind}{comma}")
}

struct Text(&'static str);

impl Visitor<'_> for Text {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Within<const MIN: u64, const MAX: u64>(pub u64);

/// A whole number above zero.
pub(crate) type Count = Within<1, { i64::MAX as u64 }>;

impl<'de, const MIN: u64, const MAX: u64> Deserialize<'de> for Within<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self(MIN))
    }
}

impl<const MIN: u64, const MAX: u64> Visitor<'_> for Within<MIN, MAX> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match MAX {
            MAX_TOML.. => write!(f, "a whole number, at least {MIN}"),
            _ => write!(f, "a whole number from {MIN} to {MAX}"),
        }
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Self, E> {
        let within = u64::try_from(number).ok().filter(|number| (MIN..=MAX).contains(number));
        within.map(Self).ok_or_else(|| E::invalid_value(Unexpected::Signed(number), &self))
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Self, E> {
        self.visit_i64(i64::try_from(number).unwrap_or(-1))
    }
}

const MAX_TOML: u64 = i64::MAX as u64;

impl<const MIN: u64, const MAX: u64> JsonSchema for Within<MIN, MAX> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("From{MIN}To{MAX}").into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "integer", "minimum": MIN, "maximum": MAX })
    }
}
