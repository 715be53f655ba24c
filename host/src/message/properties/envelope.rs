//! The model follows the table of fields in docs/envelope.md.

use std::collections::BTreeMap;
use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::{Map, Value, value::RawValue};

use crate::message::{EnvelopeError, Message, Stored};

/// Exactly what the model takes is taken, and is written back as the model has it.
pub(crate) fn check(bytes: &[u8]) -> bool {
    let members = str::from_utf8(bytes).ok().and_then(members).unwrap_or_default();
    let formats: Vec<_> = members.iter().filter(|(name, _)| name == "format").collect();
    let is_other = matches!(formats[..], [(_, it)] if it.parse().is_ok_and(|it: i128| it != 1));
    let message = Message::from_envelope(bytes);
    assert_eq!(matches!(message, Err(EnvelopeError::UnsupportedFormat(_))), is_other);
    let written = message.as_ref().ok().map(Message::to_envelope);
    let read_again = written.as_ref().map(|it| serde_json::from_slice(it).expect("JSON"));
    assert_eq!(read_again, model(members).map(Value::Object), "{message:?}");
    let (Ok(message), Some(written)) = (message, written) else { return false };
    assert!(!written.contains(&b'\n') && !written.contains(&b'\r'));
    assert_eq!(Stored::of(&message).restore().expect("its own").to_envelope(), written);
    true
}

fn model(members: Vec<(String, &str)>) -> Option<Map<String, Value>> {
    let mut out = Map::new();
    let given = unique(members)?;
    let has = |name| given.contains_key(name);
    let is_whole = ["id", "kind", "version", "from_id", "timestamp"].into_iter().all(has)
        && has("payload") != has("payload_base64")
        && (has("signature") || !has("proof"));
    is_whole.then_some(())?;
    for (name, json) in &given {
        let text = || serde_json::from_str::<String>(json).ok();
        let text_if = |fits: fn(&str) -> bool| text().filter(|it| fits(it)).map(Value::from);
        let bytes = || BASE64_STANDARD.decode(text()?).ok();
        let (name, value) = match name.as_str() {
            "format" if *json != "1" => return None,
            "version" => ("version", json.parse::<u32>().ok()?.into()),
            "id" => ("id", text_if(|it| it.len() == 32 && only(it, "0123456789abcdef"))?),
            "from_id" => ("from_id", text_if(is_name)?),
            "timestamp" => ("timestamp", text_if(is_time)?),
            name @ ("kind" | "payload") => (name, text()?.into()),
            name @ ("to_id" | "content_key" | "in_reply_to") => {
                (name, text_if(|it| !it.is_empty())?)
            }
            "payload_base64" => match String::from_utf8(bytes()?) {
                Ok(text) => ("payload", text.into()),
                Err(_) => ("payload_base64", text()?.into()),
            },
            "signature" => {
                ("signature", text().filter(|_| bytes().is_some_and(|it| it.len() == 64))?.into())
            }
            "proof" => match bytes()?.chunks(33).collect::<Vec<_>>() {
                steps if steps.is_empty() => continue,
                steps if steps.len() > 16 || steps.iter().any(|it| it.len() < 33 || it[0] > 1) => {
                    return None;
                }
                _ => ("proof", text()?.into()),
            },
            "headers" => {
                let header =
                    |(name, json)| Some((name, serde_json::from_str::<String>(json).ok()?.into()));
                match unique(self::members(json)?)?
                    .into_iter()
                    .map(header)
                    .collect::<Option<Map<_, _>>>()?
                {
                    headers if headers.is_empty() => continue,
                    headers => ("headers", headers.into()),
                }
            }
            _ => continue,
        };
        out.insert(name.into(), value);
    }
    Some(out)
}

fn only(text: &str, allowed: &str) -> bool {
    text.chars().all(|c| allowed.contains(c))
}

fn is_name(text: &str) -> bool {
    let allowed = "abcdefghijklmnopqrstuvwxyz0123456789._-";
    !text.is_empty() && text.len() <= 64 && only(&text.to_ascii_lowercase(), allowed)
}

fn is_time(text: &str) -> bool {
    text.parse().is_ok_and(|time: jiff::Timestamp| {
        format!("{time:.9}") == text && u64::try_from(time.as_nanosecond()).is_ok()
    })
}

fn unique(members: Vec<(String, &str)>) -> Option<BTreeMap<String, &str>> {
    let count = members.len();
    Some(BTreeMap::from_iter(members)).filter(|all| all.len() == count)
}

/// Each name with the JSON of its value, repeats included.
fn members(json: &str) -> Option<Vec<(String, &str)>> {
    struct Members;
    impl<'de> Visitor<'de> for Members {
        type Value = Vec<(String, &'de RawValue)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }
    let mut parser = serde_json::Deserializer::from_str(json);
    let members = parser.deserialize_map(Members).ok().filter(|_| parser.end().is_ok())?;
    Some(members.into_iter().map(|(name, value)| (name, value.get())).collect())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use proptest::collection::{btree_map, vec};
    use proptest::{option, prelude::*, sample};
    use sha2::{Digest, Sha256};

    use super::*;
    use crate::message::{SecretKey, Signer, Verifier};
    use crate::properties::seeded::{holds_for, joined};

    fn message() -> impl Strategy<Value = Message> {
        let text = || joined(&["a", "b", "", "é", "\"", "\\", "\n", "\0", "\u{2028}", "🦀"], "", 3);
        let payload = prop_oneof![text().prop_map(String::into_bytes), vec(any::<u8>(), 0..80)];
        let optional = [(); 3].map(|()| option::of(text()));
        (text(), payload, any::<(u32, u64)>(), optional, btree_map(text(), text(), 0..3)).prop_map(
            |(kind, payload, (version, time), [to, key, reply], headers)| {
                let mut message = Message::new(&kind, payload).with_version(version);
                message.set_to_id(to.as_deref());
                message.set_content_key(key.as_deref());
                message.set_in_reply_to(reply.as_deref());
                headers.iter().for_each(|(name, value)| message.set_header(name, Some(value)));
                message.stamp(&"edge".into(), time);
                message
            },
        )
    }

    fn key() -> Arc<SecretKey> {
        Arc::new(SecretKey::from_seed([7; 32]))
    }

    /// The id and the leaf, as the section on signatures gives them.
    fn hashes(it: &Message) -> (String, [u8; 32]) {
        let frame = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
        let time = it.timestamp().to_be_bytes().to_vec();
        let content = [
            frame(it.kind().as_bytes()),
            frame(it.from_id().as_bytes()),
            time,
            frame(it.payload()),
        ];
        let digest = Sha256::digest(content.concat());
        let mut leaf = [&[0][..], &digest, &it.version().to_be_bytes()].concat();
        let optional =
            [it.to_id(), it.content_key(), it.in_reply_to()].map(Option::unwrap_or_default);
        let headers = BTreeMap::from_iter(it.headers()).into_iter().flat_map(<[&str; 2]>::from);
        leaf.extend(optional.into_iter().chain(headers).flat_map(|text| frame(text.as_bytes())));
        (hex::encode(&digest[..16]), Sha256::digest(leaf).into())
    }

    #[test]
    fn signed_messages_come_back_whole_and_verify_in_trees_of_any_size() {
        holds_for(60, (vec(message(), 1..12), 1..9usize), |(mut messages, batch)| {
            let (mut signer, mut verifier) = (Signer::new(key(), batch), Verifier::default());
            messages.iter_mut().for_each(|message| signer.sign(message));
            for sent in &messages {
                assert!(check(&sent.to_envelope()));
                let received = Message::from_envelope(&sent.to_envelope()).unwrap();
                assert_eq!((received.id().to_string(), received.leaf()), hashes(sent));
                assert!(verifier.accepts(&received, &[key().public()]));
            }
            true
        });
    }

    #[test]
    fn an_altered_envelope_is_read_as_the_model_says_and_verifies_only_if_it_says_the_same() {
        const NAMES: &[&str] = &[
            "format",
            "id",
            "kind",
            "version",
            "from_id",
            "timestamp",
            "payload",
            "payload_base64",
            "to_id",
            "content_key",
            "in_reply_to",
            "headers",
            "signature",
            "proof",
            "other",
        ];
        const VALUES: &[&str] = &[
            "null",
            "1",
            "2",
            "-1",
            "1.0",
            "4294967296",
            r#""""#,
            r#""a""#,
            r#""a b""#,
            r#""YQ==""#,
            r#""YR==""#,
            r#""/w==""#,
            r#""\ud800""#,
            "{}",
            r#"{"a":"b"}"#,
            r#"{"a":"b","a":"b"}"#,
            r#"{"a":1}"#,
            "[]",
            r#""2026-12-21T00:00:00.000000000Z""#,
            r#""2026-12-21T00:00:00Z""#,
            r#""00000000000000000000000000000000""#,
        ];
        let change = (
            sample::select(NAMES),
            option::weighted(0.9, sample::select(VALUES)),
            prop::bool::weighted(0.9),
        );
        holds_for(1500, (message(), change), |(mut message, (name, value, replaces))| {
            Signer::new(key(), 1).sign(&mut message);
            let original = String::from_utf8(message.to_envelope()).unwrap();
            let mut members = members(&original).unwrap();
            members.retain(|(other, _)| !replaces || other != name);
            members.extend(value.map(|value| (name.into(), value)));
            let members: Vec<_> =
                members.iter().map(|(name, json)| format!("{name:?}:{json}")).collect();
            let altered = format!("{{{}}}", members.join(","));
            if let Ok(received) = Message::from_envelope(altered.as_bytes()) {
                let is_same = received.to_envelope() == original.as_bytes();
                assert_eq!(Verifier::default().accepts(&received, &[key().public()]), is_same);
            }
            check(altered.as_bytes())
        });
    }
}
