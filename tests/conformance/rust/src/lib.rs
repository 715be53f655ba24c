//! The conformance stage; see `../README.md`.

use std::collections::BTreeMap;
use std::{hint::black_box, time::Duration};

use serde_json::{Value, json};
use stagehost_sdk::{Message, Result, Verdict, host, state};

#[derive(serde::Deserialize)]
struct Config {
    greeting: String,
    #[serde(default)]
    min: f64,
}

fn process(message: &mut Message, config: &Config) -> Result<Verdict> {
    let Some(op) = message.meta("op") else {
        let degrees: f64 = message.field("/temperature")?.ok_or("no temperature")?;
        return Ok(Verdict::keep_if(degrees >= config.min, "too_cold"));
    };
    let text = String::from_utf8_lossy(message.payload()).into_owned();
    let key = message.meta("key").unwrap_or_default();
    match op.as_str() {
        "echo" => message.set_payload(message.payload().repeat(2)),
        "text" => message.set_payload(format!("{}, {}", config.greeting, message.text()?)),
        "json" => message
            .set_json(&json!({ "greeting": config.greeting, "got": message.json::<Value>()? }))?,
        "drop" => return Ok(Verdict::drop(text)),
        "fail" => return Ok(Verdict::fail(text)),
        "throw" => panic!("{text}"),
        "spin" => while black_box(true) {},
        "read" => message.set_json(&read(message))?,
        "edit" => {
            message.set_kind("edited");
            message.set_version(7);
            message.set_to_id(Some("core"));
            message.set_content_key(Some("key"));
            message.set_in_reply_to(Some("0123456789abcdef0123456789abcdef"));
            message.set_header("h", Some(&text));
            message.set_meta("m", Some(&text));
        }
        "clear" => {
            message.set_to_id(None);
            message.set_content_key(None);
            message.set_in_reply_to(None);
            message.set_header("h", None);
            message.set_meta("m", None);
        }
        "emit" => {
            message.emit("one");
            message.flush();
            message.emit_with("two", Some("child"), &[("n", "2")]);
            return Ok(if text == "fail" {
                Verdict::fail("after flush")
            } else {
                Verdict::drop("split")
            });
        }
        "warn" => message.warn(&text),
        "log" => {
            host::trace(format!("trace {text}"));
            host::debug(format!("debug {text}"));
            host::info(format!("info {text}"));
            host::warn(format!("warn {text}"));
            host::error(format!("error {text}"));
        }
        "set" => state::set(&key, message.payload(), None),
        "set-ttl" => state::set(&key, message.payload(), Some(Duration::from_secs(1))),
        "delete" => state::delete(&key),
        "get" => match state::get(&key) {
            Some(value) => message.set_payload(value),
            None => return Ok(Verdict::drop("absent")),
        },
        "keys" => message.set_json(&state::keys(&text, message.meta("after").as_deref(), 2))?,
        "hog" => (0..400).for_each(|_| drop(black_box(vec![1u8; 1 << 20]))),
        other => return Err(format!("no op `{other}`").into()),
    }
    Ok(Verdict::Continue)
}

fn read(message: &Message) -> Value {
    json!({
        "has-id": message.id().is_some(),
        "kind": message.kind(),
        "version": message.version(),
        "from-id": message.from_id(),
        "to-id": message.to_id(),
        "content-key": message.content_key(),
        "in-reply-to": message.in_reply_to(),
        "verified": message.verified(),
        "signed": message.signature().is_some(),
        "signed-bytes": message.signed_bytes().len(),
        "timely": message.timestamp() > 0 && message.timestamp().abs_diff(host::now()) < 1_000_000_000,
        "headers": BTreeMap::from_iter(message.headers()),
        "metadata": BTreeMap::from_iter(message.metadata()),
        "header": message.header("h"),
        "chill": host::personality("chill"),
    })
}

fn tick(message: &mut Message, _: &Config, closing: bool) -> Result {
    message.emit(if closing { "closing" } else { "tick" });
    Ok(())
}

stagehost_sdk::stage!(process, tick = tick);
