//! JSON pointers into a payload, read without building a tree or respelling a number.

use std::{borrow::Cow, fmt};

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use smol_str::SmolStr;

/// Each step is a call, and the parser allows 127 of them.
const MAX_STEPS: usize = 100;

#[derive(Clone, Debug, PartialEq, Deserialize, schemars::JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(crate) struct Pointer {
    text: String,
    steps: Vec<String>,
}

impl TryFrom<String> for Pointer {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let Some(path) = text.strip_prefix('/') else {
            return Err(format!("a JSON pointer starts with `/`; did you mean `/{text}`?"));
        };
        if path.split('/').count() > MAX_STEPS {
            return Err(format!("a JSON pointer has at most {MAX_STEPS} steps"));
        }
        let steps = path.split('/').map(|step| step.replace("~1", "/").replace("~0", "~"));
        Ok(Self { steps: steps.collect(), text })
    }
}

impl Pointer {
    pub fn steps(&self) -> &[String] {
        &self.steps
    }

    /// The JSON of the value, as it is spelled. `null` counts as missing.
    pub fn find<'p>(&self, json: &'p str) -> Option<&'p str> {
        let found = Walk(&self.steps).deserialize(&mut serde_json::Deserializer::from_str(json));
        found.ok()?.map(RawValue::get).filter(|raw| *raw != "null")
    }

    /// A string's text, or any other value as it is spelled. `null` counts as missing.
    pub fn read<'p>(&self, payload: &'p [u8]) -> Result<Cow<'p, str>, String> {
        let not_json =
            |error| format!("cannot read `{}`: the payload is not JSON: {error}", self.text);
        let mut parser = serde_json::Deserializer::from_slice(payload);
        let found = Walk(&self.steps).deserialize(&mut parser).map_err(not_json)?;
        parser.end().map_err(not_json)?;
        match found.map(RawValue::get) {
            None | Some("null") => Err(format!("the payload has no `{}`", self.text)),
            Some(raw) if !raw.starts_with('"') => Ok(raw.into()),
            Some(raw) if !raw.contains('\\') => Ok(raw[1..raw.len() - 1].into()),
            Some(raw) => serde_json::from_str::<String>(raw).map(Cow::Owned).map_err(not_json),
        }
    }
}

struct Walk<'s>(&'s [String]);

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = Option<&'de RawValue>;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Self::Value, D::Error> {
        match self.0 {
            [] => Deserialize::deserialize(parser).map(Some),
            _ => parser.deserialize_any(self),
        }
    }
}

macro_rules! nothing_inside {
    ($($visit:ident($($scalar:ty)?)),*) => {$(
        fn $visit<E>(self $(, _: $scalar)?) -> Result<Self::Value, E> {
            Ok(None)
        }
    )*};
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(name) = map.next_key::<SmolStr>()? {
            if name == self.0[0] {
                found = map.next_value_seed(Walk(&self.0[1..]))?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        // An index has no sign and no leading zero.
        let is_index = self.0[0] == "0" || !self.0[0].starts_with(['0', '+']);
        let wanted = self.0[0].parse::<usize>().ok().filter(|_| is_index);
        let mut found = None;
        for index in 0.. {
            if Some(index) == wanted {
                let Some(item) = items.next_element_seed(Walk(&self.0[1..]))? else { break };
                found = item;
            } else if items.next_element::<IgnoredAny>()?.is_none() {
                break;
            }
        }
        Ok(found)
    }

    nothing_inside!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );
}
