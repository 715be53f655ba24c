//! Masks or removes fields of a JSON payload. All else keeps its spelling.

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use stagehost_sdk::{Message, Result, Verdict};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    fields: Vec<Path>,
    mask: Option<Box<RawValue>>,
    #[serde(default)]
    remove: bool,
}

/// The steps of a JSON pointer.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Path(Vec<String>);

impl TryFrom<String> for Path {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let steps = text
            .strip_prefix('/')
            .ok_or(format!("`{text}` is no JSON pointer; start it with `/`"))?;
        Ok(Self(steps.split('/').map(|step| step.replace("~1", "/").replace("~0", "~")).collect()))
    }
}

fn check(config: &Config) -> Result {
    match config {
        Config { fields, .. } if fields.is_empty() => Err("`fields` is empty".into()),
        Config { mask: Some(_), remove: true, .. } => {
            Err("give `mask` or `remove`, and not both".into())
        }
        _ => Ok(()),
    }
}

fn redact(message: &mut Message, config: &Config) -> Result<Verdict> {
    let paths: Vec<_> = config.fields.iter().map(|path| path.0.as_slice()).collect();
    let mask = (!config.remove).then(|| config.mask.as_ref().map_or(r#""***""#, |mask| mask.get()));
    if let Some(payload) = rewrite(message.json::<&RawValue>()?.get(), &paths, mask)? {
        message.set_payload(payload);
    }
    Ok(Verdict::Continue)
}

stagehost_sdk::stage!(redact, init = check);

/// `None` if no path leads to anything in `value`.
fn rewrite(value: &str, paths: &[&[String]], mask: Option<&str>) -> Result<Option<String>> {
    let (members, close) = match value.as_bytes()[0] {
        b'{' => (serde_json::Deserializer::from_str(value).deserialize_map(Members)?, '}'),
        b'[' => (
            serde_json::from_str::<Vec<_>>(value)?.into_iter().map(|item| (None, item)).collect(),
            ']',
        ),
        _ => return Ok(None),
    };
    let (mut kept, mut changed) = (Vec::new(), false);
    for (index, (key, member)) in members.into_iter().enumerate() {
        // Decoded, so that an escape in a key hides nothing.
        let name = key.map_or(Ok(index.to_string()), |key| serde_json::from_str(key.get()))?;
        let below: Vec<_> = paths
            .iter()
            .filter(|path| path[0] == name || path[0] == "*")
            .map(|path| &path[1..])
            .collect();
        let prefix = key.map(|key| format!("{key}:")).unwrap_or_default();
        if below.iter().any(|path| path.is_empty()) {
            changed = true;
            kept.extend(mask.map(|mask| prefix + mask));
        } else {
            let new = if below.is_empty() { None } else { rewrite(member.get(), &below, mask)? };
            changed |= new.is_some();
            kept.push(prefix + new.as_deref().unwrap_or(member.get()));
        }
    }
    Ok(changed.then(|| format!("{}{}{close}", &value[..1], kept.join(","))))
}

/// An object's members in order, repeated keys included.
struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(Option<&'de RawValue>, &'de RawValue)>;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let members = std::iter::from_fn(|| map.next_entry().transpose());
        members.map(|member| member.map(|(key, value)| (Some(key), value))).collect()
    }
}
