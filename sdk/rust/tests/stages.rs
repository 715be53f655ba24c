//! Stages as users write them, against the native stand-in.

use std::time::Duration;

use stagehost_sdk::host::{self, Level};
use stagehost_sdk::testing::{Stage, TestMessage};
use stagehost_sdk::{Message, NoConfig, Result, Verdict, state};

fn hold(message: &mut Message, _: &NoConfig) -> Result<Verdict> {
    state::set(message.text()?, "", Some(Duration::from_secs(60)));
    Ok(Verdict::drop("held"))
}

fn release(message: &mut Message, _: &NoConfig, _closing: bool) -> Result {
    for key in state::keys("a", Some("a1"), 2) {
        message.emit(&key);
        state::delete(&key);
    }
    Ok(())
}

stagehost_sdk::stage!(hold, tick = release);

#[test]
fn state_outlives_a_drop_and_is_paged_and_expires() {
    let mut stage = Stage::builder(hold).tick(release).start("{}").unwrap();
    for key in ["a4", "a3", "a2", "a1", "b"] {
        assert_eq!(stage.process(key).verdict, Verdict::drop("held"));
    }
    let released: Vec<_> =
        stage.tick(false).children.into_iter().map(|child| child.payload).collect();
    assert_eq!(released, [b"a2", b"a3"]);
    stage.advance(Duration::from_secs(59));
    assert_eq!(Vec::from_iter(stage.state().into_keys()), ["a1", "a4", "b"]);
    stage.advance(Duration::from_secs(1));
    assert!(stage.state().is_empty());
}

#[test]
fn an_error_fails_with_its_text_and_discards_what_followed_the_flush() {
    fn stumble(message: &mut Message, _: &NoConfig) -> Result<Verdict> {
        message.emit("kept");
        message.flush();
        message.emit("lost");
        message.set_payload("edited");
        state::set("lost", "", None);
        message.text()?.parse::<u8>()?;
        Ok(Verdict::Continue)
    }
    let mut stage = Stage::new(stumble, "{}").unwrap();
    let outcome = stage.process("original");
    assert_eq!(outcome.verdict, Verdict::fail("invalid digit found in string"));
    assert_eq!(outcome.message.payload, b"original");
    assert_eq!(outcome.children, [TestMessage::from("kept")]);
    assert!(stage.state().is_empty());
}

#[test]
fn edits_warnings_and_logs_are_shown() {
    fn double(message: &mut Message, _: &NoConfig) -> Result<Verdict> {
        message.set_json(&(message.json::<u32>()? * 2))?;
        message.set_header("topic", message.meta("mqtt.topic").as_deref());
        message.warn("doubled");
        host::info(format!("chill {:?}", host::personality("chill")));
        Ok(Verdict::Continue)
    }
    let mut input = TestMessage::from("21");
    input.metadata.insert("mqtt.topic".into(), "a/b".into());
    let outcome =
        Stage::builder(double).personality("chill", 9).start("{}").unwrap().process(input);
    assert_eq!(outcome.message.payload, b"42");
    assert_eq!(outcome.message.headers["topic"], "a/b");
    assert_eq!(outcome.warnings, ["doubled"]);
    assert_eq!(outcome.logs, [(Level::Info, "chill Some(9)".into())]);
}

#[test]
fn reserved_metadata_is_sealed() {
    fn forge(message: &mut Message, _: &NoConfig) -> Result<Verdict> {
        message.emit_with("child", None, &[("auth.user", "root")]);
        message.flush();
        Ok(Verdict::Continue)
    }
    let outcome = Stage::new(forge, "{}").unwrap().process("");
    assert!(matches!(outcome.verdict, Verdict::Fail(text) if text.starts_with("sealed")));
    assert!(outcome.children.is_empty());
}

#[test]
fn a_mistyped_setting_is_named_and_its_value_is_not_shown() {
    type Config = std::collections::BTreeMap<String, Vec<u8>>;
    let stage = Stage::new(|_, _: &Config| Ok(Verdict::Continue), r#"{"pins": [1, "hush"]}"#);
    assert_eq!(stage.unwrap_err(), "`pins[1]`: expected u8");
}

#[test]
fn a_stage_without_settings_refuses_any() {
    let refusal = Stage::new(hold, r#"{"size": 1}"#).unwrap_err();
    assert!(refusal.contains("unknown field `size`"), "{refusal}");
}
