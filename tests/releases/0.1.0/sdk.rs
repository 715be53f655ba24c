// Uses every public item of the Rust SDK. Types are written out, so that a change to one shows.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

use stagehost_sdk::host::{self, Level};
use stagehost_sdk::testing::{Builder, Outcome, Stage, TestMessage};
use stagehost_sdk::{Error, Message, NoConfig, Pointer, Result, Verdict, state};

const _: fn() = || {
    fn shown<T: Debug>() {}
    fn cloned<T: Clone + Debug>() {}
    fn compared<T: Clone + Debug + Eq>() {}
    fn copied<T: Copy>() {}
    shown::<(Message, Stage)>();
    cloned::<(Outcome, NoConfig)>();
    compared::<(Level, Pointer, TestMessage, Verdict)>();
    copied::<(Level, NoConfig)>();
    let _: Box<dyn std::error::Error> = Error::from("text");
    let _: Result<(), u8> = Ok(());
};

#[derive(serde::Deserialize)]
struct Config {
    field: Pointer,
}

fn init(_: &Config) -> Result {
    host::log(Level::Info, "started");
    Ok(())
}

fn process(message: &mut Message, config: &Config) -> Result<Verdict> {
    let degrees: Option<f64> = message.field(&config.field)?;
    let whole: serde_json::Value = message.json()?;
    let _: (&[u8], &str) = (message.payload(), message.text()?);
    let _: (String, u32, String, u64) =
        (message.kind(), message.version(), message.from_id(), message.timestamp());
    let _: [Option<String>; 4] =
        [message.id(), message.to_id(), message.content_key(), message.in_reply_to()];
    let _: (bool, Option<Vec<u8>>, Vec<u8>) =
        (message.verified(), message.signature(), message.signed_bytes());
    let _: [Vec<(String, String)>; 2] = [message.headers(), message.metadata()];
    let _: [Option<String>; 2] = [message.header("unit"), message.meta("site")];
    let _: (u64, Option<u8>) = (host::now(), host::personality("chill"));

    message.set_payload("edited");
    message.set_json(&degrees)?;
    message.set_kind("other");
    message.set_version(2);
    message.set_to_id(Some("core"));
    message.set_content_key(Some("key"));
    message.set_in_reply_to(None);
    message.set_header("unit", Some("C"));
    message.set_meta("site", Some("north"));
    let shared: &Message = message;
    shared.warn("odd");
    shared.emit("first");
    shared.emit_json(&whole)?;
    shared.emit_with("third", Some("child"), &[("n", "3")]);
    shared.flush();

    state::set("spare", "x", None);
    state::delete("spare");
    state::set_json("last", &degrees, Some(Duration::from_secs(60)))?;
    Ok(Verdict::keep_if(degrees > Some(20.0), "cold"))
}

fn tick(_: &mut Message, _: &Config, closing: bool) -> Result {
    let keys: Vec<String> = state::keys("", None, 10_u32);
    let (bytes, last): (Option<Vec<u8>>, Option<f64>) = (state::get("last"), state::get_json("last")?);
    host::trace(keys.concat());
    host::debug(format!("{closing}"));
    host::info(String::from_utf8(bytes.ok_or("nothing is kept")?)?);
    host::warn(format!("{last:?}"));
    host::error("last");
    Ok(())
}

fn refuse(_: &mut Message, _: &NoConfig) -> Result<Verdict> {
    Ok(Verdict::fail("never"))
}

stagehost_sdk::stage!(refuse);
stagehost_sdk::stage!(process, init = init);
stagehost_sdk::stage!(process, tick = tick);
stagehost_sdk::stage!(process, init = init, tick = tick,);

#[test]
fn a_stage() -> Result<(), String> {
    let builder: Builder<Config> = Stage::builder(process).init(init).tick(tick);
    let mut stage: Stage = builder.personality("chill", 9_u8).start(r#"{"field": "/t"}"#)?;
    let Outcome { verdict, message, children, warnings, logs, .. } = stage.process(r#"{"t": 21.5}"#);
    assert_eq!((verdict, warnings), (Verdict::Continue, vec![String::from("odd")]));
    assert_eq!((children.len(), logs), (3, vec![(Level::Info, String::from("started"))]));

    let TestMessage { payload, kind, version, from_id, timestamp, verified, .. } = message.clone();
    assert_eq!((payload, kind, version), (b"21.5".to_vec(), String::from("other"), 2_u32));
    let _: (String, u64, bool) = (from_id, timestamp, verified);
    let TestMessage { id, to_id, content_key, in_reply_to, signature, signed_bytes, .. } = message;
    let _: [Option<String>; 4] = [id, to_id, content_key, in_reply_to];
    let _: (Option<Vec<u8>>, Vec<u8>) = (signature, signed_bytes);
    let _: [BTreeMap<String, String>; 2] = [message.headers, message.metadata];

    assert_eq!(stage.state(), BTreeMap::from([(String::from("last"), b"21.5".to_vec())]));
    let levels = Vec::from_iter(stage.tick(false).logs.into_iter().map(|(level, _)| level));
    assert_eq!(levels, [Level::Trace, Level::Debug, Level::Info, Level::Warn, Level::Error]);
    stage.advance(Duration::from_secs(61));
    assert_eq!(stage.tick(true).verdict, Verdict::Fail("nothing is kept".into()));
    assert_eq!(stage.process(TestMessage::from("{}")).verdict, Verdict::Drop("cold".into()));
    assert_eq!(Verdict::drop("cold"), Verdict::Drop("cold".into()));
    let _: NoConfig = NoConfig;
    let refused = Stage::new(refuse, "{}")?.process(TestMessage::default());
    assert_eq!(refused.verdict, Verdict::fail("never"));
    Ok(())
}

// Requests work only in WebAssembly, so this is only compiled.
#[cfg(feature = "http")]
const _: fn(&str) -> Result = |url| {
    use stagehost_sdk::http::{Request, Response};
    let _: [Request; 2] = [Request::get(url), Request::new("PUT", url).body("text")];
    let response: Response = Request::post(url).header("x-key", "k").json(&[1])?.send()?;
    let _: (u16, Option<&str>) = (response.status(), response.header("etag"));
    let _: Box<dyn std::io::BufRead> = Box::new(response.success()?);
    Ok(())
};
