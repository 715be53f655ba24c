//! Every function of the WIT.

use bytes::Bytes;

use super::*;
use crate::message::{SecretKey, Signer};
use crate::pipeline::{Context, Key, Reader, Space, StorageError, StorageResult};

fn report(message: Message) -> Value {
    let config = json!({"process": [["report"], ["set-meta", "report", "$last"]]});
    let trial = harness(&PROBE, config, patient()).process(message);
    serde_json::from_str(trial.message.meta("report").unwrap()).unwrap()
}

#[test]
fn each_verdict_comes_back() {
    let mut stage = probe(patient());
    assert_eq!(run(&mut stage, json!([["continue"]])).verdict, Verdict::Continue);
    assert_eq!(run(&mut stage, json!([["drop", "cold"]])).verdict, Verdict::drop("cold"));
    assert_eq!(run(&mut stage, json!([["fail", "no good"]])).verdict, Verdict::fail("no good"));
    assert_eq!(read(&mut stage, json!(["calls"])), "4", "none of them costs the instance");
}

#[test]
fn a_stage_reads_every_field() {
    let earlier = Message::new("question", "").id();
    let mut message = Message::new("answer", "42")
        .with_version(3)
        .with_to_id("core")
        .with_content_key("k")
        .with_in_reply_to(earlier)
        .with_header("content-type", "text/plain")
        .with_meta("mqtt.topic", "a/b");
    message.stamp(&"edge".into(), 1234);
    Signer::new(Arc::new(SecretKey::from_seed([1; 32])), 1).sign(&mut message);
    message.set_verified(true);
    let expected = json!({
        "id": message.id().to_string(), "kind": "answer", "version": 3, "from-id": "edge",
        "to-id": "core", "timestamp": 1234, "content-key": "k", "in-reply-to": earlier.to_string(),
        "verified": true, "signature": hex::encode(message.signature().unwrap()),
        "signed-bytes": hex::encode(message.signed_bytes()),
        "headers": {"content-type": "text/plain"}, "metadata": {"mqtt.topic": "a/b"},
    });
    assert_eq!(report(message), expected);
}

#[test]
fn raw_input_has_no_id_and_no_signature() {
    let report = report(Message::new("note", ""));
    for field in ["id", "to-id", "content-key", "in-reply-to", "signature"] {
        assert_eq!(report[field], Value::Null, "{field}");
    }
    assert_eq!(report["verified"], false);
}

#[test]
fn a_stage_sets_and_clears_every_field() {
    let script = json!([
        ["set-kind", "edited"],
        ["set-version", 7],
        ["set-to-id", "core"],
        ["set-content-key", "k"],
        ["set-in-reply-to", "r"],
        ["set-header", "h", "1"],
        ["set-meta", "m", "2"],
        ["warn", "odd"],
        ["header", "h"],
        ["set-payload", "$last"],
        ["meta", "m"],
        ["set-payload", "$payload$last"]
    ]);
    let Trial { message: m, warnings, .. } = run(&mut probe(patient()), script);
    assert_eq!((m.payload(), m.kind(), m.version()), (&b"12"[..], "edited", 7));
    let optional = |m: &Message| {
        json!([m.to_id(), m.content_key(), m.in_reply_to(), m.header("h"), m.meta("m")])
    };
    assert_eq!(optional(&m), json!(["core", "k", "r", "1", "2"]));
    assert_eq!(warnings, ["odd"]);

    let clear = json!({"process": [
        ["set-to-id"], ["set-content-key"], ["set-in-reply-to"], ["set-header", "h"], ["set-meta", "m"]
    ]});
    let cleared = harness(&PROBE, clear, patient()).process(m).message;
    assert_eq!(optional(&cleared), json!([null, null, null, null, null]));
}

#[test]
fn payloads_cross_both_ways_byte_for_byte() {
    let config = json!({"process": [["emit", "$payload"], ["set-payload", "<$payload>"]]});
    let mut stage = harness(&PROBE, config, patient());
    let exact = br#"{"n":9007199254740993,"f":1.10}"#;
    for payload in [&exact[..], b"\x00\x80\xff", br#"{"t":nan}"#, b"{}\0", b"", &[7; MIB]] {
        let trial = send(&mut stage, payload);
        assert!(trial.children[0].payload() == payload);
        assert!(trial.message.payload() == [b"<", payload, b">"].concat());
    }
}

#[test]
fn children_outlive_a_drop_and_may_differ_from_their_parent() {
    let script = json!([["emit", "a"], ["emit", "b", "other", {"n": "2"}], ["drop", "split"]]);
    let trial = run(&mut probe(patient()), script);
    assert_eq!(payloads(&trial.children), ["a", "b"]);
    let facts = Vec::from_iter(trial.children.iter().map(|child| (child.kind(), child.meta("n"))));
    assert_eq!(facts, [("note", None), ("other", Some("2"))]);
}

#[test]
fn a_trap_discards_what_was_done_since_the_last_flush() {
    let mut stage = probe(patient());
    let script = json!([
        ["emit", "kept"],
        ["state-set", "kept", "1"],
        ["flush"],
        ["emit", "lost"],
        ["state-set", "lost", "1"],
        ["set-kind", "lost"],
        ["trap"]
    ]);
    let trial = run(&mut stage, script);
    assert_fails(&trial.verdict, Reason::Trap, "unreachable");
    assert_eq!((payloads(&trial.children), trial.message.kind()), (vec!["kept"], "note"));
    assert_eq!((stage.state("kept"), stage.state("lost")), (Some(b"1".into()), None));
}

#[test]
fn flush_runs_a_later_wasm_stage_whose_trap_stays_its_own() {
    let later = json!({"process": [
        ["if-payload", "bad", [["trap"]]], ["set-payload", "$payload!"], ["count", "seen"]
    ]});
    let stages = [json!({}), later].map(|config| slot(start(&PROBE, config, patient()).unwrap()));
    let mut stages = Harness::of(stages.into(), Env::alone());
    let script = json!([
        ["emit", "a"],
        ["emit", "bad"],
        ["emit", "b"],
        ["flush"],
        ["state-get", "seen"],
        ["drop", "$last seen"]
    ]);
    let trial = run(&mut stages, script);
    assert_eq!(trial.verdict, Verdict::drop("2 seen"));
    assert_eq!(payloads(&trial.children), ["a!", "bad", "b!"]);
}

#[test]
fn state_is_set_listed_deleted_and_expires() {
    let mut stage = probe(patient());
    let script = json!([
        ["state-set", "a/1", "x"],
        ["state-set", "a/2", "y", 500],
        ["state-set", "a/3", "z"],
        ["state-set", "a/4", "w", u64::MAX],
        ["state-set", "b", "v"],
        ["state-delete", "a/3"]
    ]);
    run(&mut stage, script);
    assert_eq!(read(&mut stage, json!(["state-keys", "a/"])), r#"["a/1","a/2","a/4"]"#);
    assert_eq!(read(&mut stage, json!(["state-keys", "a/", "a/1", 1])), r#"["a/2"]"#);
    stage.advance(Duration::from_millis(499));
    assert_eq!(read(&mut stage, json!(["state-get", "a/2"])), "y");
    stage.advance(Duration::from_millis(2));
    assert_eq!(read(&mut stage, json!(["state-get", "a/2"])), "null");
}

#[test]
fn a_stage_sees_the_nodes_clock_and_personality() {
    let mut stage = probe(patient()).with_personality("chill", 90);
    assert_eq!(read(&mut stage, json!(["personality", "chill"])), "90");
    assert_eq!(read(&mut stage, json!(["personality", "other"])), "null");
    let before: u64 = read(&mut stage, json!(["now"])).parse().unwrap();
    stage.advance(Duration::from_secs(2));
    assert_eq!(read(&mut stage, json!(["now"])), (before + 2_000_000_000).to_string());
}

#[test]
fn a_broken_rule_traps_at_once_and_is_the_failure() {
    let stage = Box::new(start(&PROBE, json!({}), with_fuel(10_000_000)).unwrap());
    let seat = Seat { sealed: true, ..seat() };
    let mut stage = Harness::of(vec![Slot { seat, stage }], Env::alone());
    for (op, reason, detail) in [
        (json!(["set-payload", "x"]), Reason::Sealed, "after `sign`"),
        (json!(["emit", "x"]), Reason::Sealed, "after `sign`"),
        (json!(["set-meta", "auth.client", "root"]), Reason::Sealed, "`auth.client`"),
        (json!(["state-set", "k".repeat(5000), ""]), Reason::TooLarge, "state key"),
    ] {
        let lines = logged(Level::INFO, || {
            let script = json!([op, ["log", "info", "went on"]]);
            assert_fails(&run(&mut stage, script).verdict, reason, detail);
        });
        assert_eq!(lines, [""; 0]);
    }
}

#[test]
fn init_may_not_touch_the_message_or_write_state() {
    for (op, function) in [
        (json!(["report"]), "message.id"),
        (json!(["set-kind", "k"]), "message.set-kind"),
        (json!(["emit", "x"]), "message.emit"),
        (json!(["flush"]), "message.flush"),
        (json!(["state-set", "k", "v"]), "state.set"),
        (json!(["state-delete", "k"]), "state.delete"),
    ] {
        let detail = format!("in `init`: `{function}` cannot be called");
        assert_refused(start(&PROBE, json!({"init": [op]}), patient()), Reason::Trap, &detail);
    }
}

/// A ledger whose every read gives the same answer, after a while.
pub struct Ledger(pub Result<&'static str, &'static str>, pub Duration);

impl Reader for Ledger {
    fn get(&mut self, _: Space, _: &[u8], _: u64) -> StorageResult<Option<Bytes>> {
        std::thread::sleep(self.1);
        self.0.map(|value| Some(value.into())).map_err(|why| StorageError(why.into()))
    }

    fn keys(
        &mut self,
        _: Space,
        _: &[u8],
        _: Option<&[u8]>,
        _: usize,
        _: u64,
    ) -> StorageResult<Vec<Key>> {
        Ok(Vec::new())
    }

    fn release(&mut self) {}
}

impl Ledger {
    pub fn init(self, script: Value, limits: Limits) -> Result<WasmStage, Failure> {
        let config = json!({"init": script}).to_string();
        let start = |cx: &mut Context<'_>| WasmStage::start(&PROBE, config, limits, None, cx);
        Env::alone().aside(&seat(), Some(Box::new(self)), start)
    }
}

#[test]
fn init_reads_state() {
    let script = json!([["now"], ["state-keys"], ["state-get", "k"], ["fail", "found $last"]]);
    let started = Ledger(Ok("it"), Duration::ZERO).init(script.clone(), patient());
    assert_refused(started, Reason::StageError, "in `init`: found it");
    let started = Ledger(Err("bad disk"), Duration::ZERO).init(script, patient());
    assert_refused(started, Reason::StageError, "cannot read the ledger: bad disk");
}

#[test]
fn ticks_emit_fail_and_trap() {
    let config = json!({
        "tick": [["count", "n"], ["emit", "tick $last"]],
        "closing": [["fail", "not now"]],
    });
    let mut stage = harness(&PROBE, config, patient());
    assert_eq!(payloads(&stage.tick(false).children), ["tick 1"]);
    assert_eq!(stage.tick(true).verdict, Verdict::fail("not now"));
    assert_eq!(payloads(&stage.tick(false).children), ["tick 2"]);

    let mut stage = harness(&PROBE, json!({"tick": [["spin"]]}), with_fuel(1_000_000));
    assert_fails(&stage.tick(false).verdict, Reason::OutOfFuel, "`fuel`");
    assert_eq!(stage.tick(true).verdict, Verdict::Continue);
}

#[test]
fn a_stage_without_a_timer_ignores_ticks() {
    let every = Some(Duration::from_secs(3));
    let start = |cx: &mut Context<'_>| WasmStage::start(&NOOP, "{}".into(), patient(), every, cx);
    let stage = Env::alone().aside(&seat(), None, start).unwrap();
    assert_eq!(stage.interval(), every);
    assert_eq!(Harness::new(stage).tick(true).verdict, Verdict::Continue);
}
