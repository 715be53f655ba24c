//! Values that the settings of stages, connectors and the node have in common.

use std::{borrow::Cow, fmt, marker::PhantomData, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Deserializer, Error, IntoDeserializer, MapAccess, SeqAccess, Unexpected, Visitor};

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

/// A password or token. No log or error shows it.
#[derive(Clone, PartialEq, JsonSchema)]
pub(crate) struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        // The parser's own error would repeat the value.
        String::deserialize(input).map(Self).map_err(|_| D::Error::custom("expected a string"))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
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

/// A setting with a short form and a long one: a string, or else a table or list.
/// Unlike serde's `untagged`, it keeps the error, and the place, of the form that was meant.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ShortOr<S, L> {
    Short(S),
    Long(L),
}

impl<'de, S: Deserialize<'de>, L: Deserialize<'de>> Deserialize<'de> for ShortOr<S, L> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(EitherForm(PhantomData))
    }
}

struct EitherForm<S, L>(PhantomData<(S, L)>);

impl<'de, S: Deserialize<'de>, L: Deserialize<'de>> Visitor<'de> for EitherForm<S, L> {
    type Value = ShortOr<S, L>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or a table")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        S::deserialize(text.into_deserializer()).map(ShortOr::Short)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        L::deserialize(MapAccessDeserializer::new(map)).map(ShortOr::Long)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        L::deserialize(SeqAccessDeserializer::new(list)).map(ShortOr::Long)
    }
}

impl<S: JsonSchema, L: JsonSchema> JsonSchema for ShortOr<S, L> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("{}Or{}", S::schema_name(), L::schema_name()).into()
    }

    fn json_schema(schemas: &mut SchemaGenerator) -> Schema {
        json_schema!({ "anyOf": [schemas.subschema_for::<S>(), schemas.subschema_for::<L>()] })
    }
}

/// One kind, a list of kinds, or a table that says more.
#[derive(JsonSchema)]
#[schemars(untagged, inline)]
pub(crate) enum KindsOr<T> {
    Kinds(#[schemars(with = "List<String>")] Vec<String>),
    Table(T),
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for KindsOr<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(KindsForm(PhantomData))
    }
}

struct KindsForm<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for KindsForm<T> {
    type Value = KindsOr<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of kinds, or a table")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(KindsOr::Kinds(vec![text.into()]))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map)).map(KindsOr::Table)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(KindsOr::Kinds)
    }
}

/// The word that turns a built-in off.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Off {
    None,
}

/// A list, which may be written without its brackets if it has one item.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct List<T>(pub Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(OneOrMany(PhantomData)).map(Self)
    }
}

struct OneOrMany<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMany<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
        Ok(vec![T::deserialize(text.into_deserializer())?])
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Vec<T>, A::Error> {
        Ok(vec![T::deserialize(MapAccessDeserializer::new(map))?])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
        let items = Vec::<Item<T>>::deserialize(SeqAccessDeserializer::new(list))?;
        Ok(items.into_iter().map(|item| item.0).collect())
    }
}

/// Read through a newtype, an item's `try_from` error gets the item's place, not the list's.
#[derive(Deserialize)]
struct Item<T>(T);

impl<T: JsonSchema> JsonSchema for List<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("ListOf{}", T::schema_name()).into()
    }

    fn json_schema(schemas: &mut SchemaGenerator) -> Schema {
        ShortOr::<Vec<T>, T>::json_schema(schemas)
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

/// The name of a node, pipeline, stage or broker.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(extend("pattern" = Name::PATTERN))]
pub(crate) struct Name(pub String);

impl Name {
    pub const PATTERN: &str = "^[A-Za-z0-9._-]{1,64}$";
}

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        match crate::message::is_node_name(&name) {
            true => Ok(Self(name)),
            false => Err(format!("`{name}` cannot be a name: use 1 to 64 of A-Z a-z 0-9 . _ -")),
        }
    }
}

/// A role or a permission. Stages get them joined by commas.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub(crate) struct Grant(pub String);

impl TryFrom<String> for Grant {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        match name.is_empty() || name.contains(|c: char| c == ',' || c.is_control()) {
            true => Err(format!(
                "{name:?} cannot be a role or a permission; list each on its own, with no comma"
            )),
            false => Ok(Self(name)),
        }
    }
}

/// What a stage gets as its `config`: any TOML value, as JSON.
#[derive(Clone, Debug, PartialEq, JsonSchema)]
pub(crate) struct Json(pub serde_json::Value);

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        to_json(toml::Value::deserialize(input)?).map(Self).map_err(D::Error::custom)
    }
}

fn to_json(value: toml::Value) -> Result<serde_json::Value, String> {
    Ok(match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) if number.is_finite() => number.into(),
        toml::Value::Float(number) => {
            return Err(format!("JSON has no `{number}` to give the stage"));
        }
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect::<Result<_, _>>()?,
        toml::Value::Table(table) => {
            let pairs = table.into_iter().map(|(key, value)| Ok((key, to_json(value)?)));
            pairs.collect::<Result<_, String>>()?
        }
    })
}

/// "; did you mean `sign`?", if one of `known` is close to `wrong`, and otherwise a list.
pub(crate) fn suggest<'k>(wrong: &str, known: impl IntoIterator<Item = &'k str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    let unseen = wrong.chars().find_map(crate::text::unseen).map(|it| format!("; it has {it}"));
    unseen.unwrap_or_default()
        + &match closest(wrong, known.iter().copied()) {
            Some(near) if near != wrong && near.eq_ignore_ascii_case(wrong) => {
                format!("; did you mean `{near}`? Letter case matters")
            }
            Some(near) => format!("; did you mean `{near}`?"),
            None if known.is_empty() => String::new(),
            None => format!("; expected one of `{}`", known.join("`, `")),
        }
}

fn closest<'k>(wrong: &str, known: impl IntoIterator<Item = &'k str>) -> Option<&'k str> {
    // Its start is enough to be far from any name, and a distance takes time for each letter.
    let wrong = wrong[..wrong.floor_char_boundary(256)].to_lowercase().replace('_', "-");
    let scored = known.into_iter().map(|name| {
        let plain = name.to_lowercase().replace('_', "-");
        let related = wrong.len() > 2 && (plain.starts_with(&wrong) || wrong.starts_with(&plain));
        let distance = strsim::damerau_levenshtein(&wrong, &plain);
        (distance, related || distance <= wrong.len().div_ceil(3), name)
    });
    scored
        .filter(|(_, near, _)| *near)
        .min_by_key(|(distance, ..)| *distance)
        .map(|(.., name)| name)
}

/// A SHA-256, in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(crate) struct Sha256Hex(pub [u8; 32]);

impl TryFrom<String> for Sha256Hex {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let hash = hex::FromHex::from_hex(text.trim_start_matches("sha256:"));
        hash.map(Self).map_err(|_| "a SHA-256 is 64 hex digits, as `sha256sum` prints them")
    }
}

impl fmt::Display for Sha256Hex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// A public key, in base64.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(crate) struct KeyText(pub crate::PublicKey);

impl TryFrom<String> for KeyText {
    type Error = crate::KeyError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self)
    }
}
