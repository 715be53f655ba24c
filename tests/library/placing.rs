use stagehost::{Context, Error, Harness, Message, Verdict};

use super::{Seen, builder, emit, pass, text};
use crate::support::Project;

#[test]
fn the_first_drop_or_fail_is_the_result_and_later_stages_never_run() {
    let (project, ran) = (Project::empty(), Seen::default());
    let mut builder = builder(&project, "[pipelines.p]");
    for name in ["A", "B", "C"] {
        let ran = ran.clone();
        let stage = move |cx: &mut Context| {
            ran.note(name);
            let before = text(cx);
            cx.set_payload(format!("{before}{name}"));
            match before.as_str() {
                "dropA" => Verdict::drop("unwanted"),
                "failA" => Verdict::fail("broken"),
                "panicA" => panic!("oh no"),
                _ => Verdict::Continue,
            }
        };
        builder.pipeline("p").unwrap().add(name, stage).unwrap();
    }
    let node = builder.start().unwrap();
    for (payload, stage, reason, result, stages) in [
        ("drop", Some("B"), Some("unwanted"), "dropAB", "AB"),
        ("fail", Some("B"), Some("stage_error"), "failA", "AB"),
        ("panic", Some("B"), Some("trap"), "panicA", "AB"),
        ("", None, None, "ABC", "ABC"),
    ] {
        let outcome = emit(&node, "p", payload);
        assert_eq!((outcome.stage(), outcome.verdict().reason()), (stage, reason));
        assert_eq!((text(outcome.message()), ran.take().concat()), (result.into(), stages.into()));
    }
}

#[test]
fn stages_are_placed_by_name_and_a_refusal_changes_nothing() -> Result<(), Error> {
    let project = Project::empty();
    let mut builder = builder(&project, "pipelines.out.base = 'emit'");
    let mut out = builder.pipeline("out")?;
    out.insert_before("sign", "a", pass())?.insert_after("id", "b", pass())?.add("c", pass())?;
    out.replace("store", "d", pass())?.replace("a", "a", pass())?.remove("gossip")?;
    let order = ["id", "b", "content-key", "a", "sign", "d", "transport", "c", "notify"];
    assert_eq!(out.stages(), order);

    let refusals = [
        (
            out.insert_before("sing", "e", pass()).err(),
            "no stage `sing` in pipeline `out`; did you mean `sign`?",
        ),
        (out.insert_after("id", "c", pass()).err(), "already has a stage `c`"),
        (out.add("notify", pass()).err(), "already has a stage `notify`"),
        (out.replace("a", "b", pass()).err(), "already has a stage `b`"),
        (out.replace("sign", "e", pass()).err(), "`sign` cannot be replaced"),
        (out.remove("id").err(), "`id` cannot be removed"),
        (out.remove("gossip").err(), "no stage `gossip`"),
        (out.add("two words", pass()).err(), "cannot be a name"),
    ];
    for (error, expected) in refusals {
        let error = error.expect(expected).to_string();
        assert!(error.contains(expected), "{error}");
    }
    assert_eq!(out.stages(), order);
    assert_eq!(
        builder.pipeline("oot").err().unwrap().to_string(),
        "no pipeline `oot`; did you mean `out`?"
    );
    Ok(())
}

#[test]
fn a_stage_is_tested_alone_with_state_children_and_time() {
    let mut stage = Harness::new(|cx: &mut Context| {
        if cx.state_get("seen").is_some() {
            return Verdict::drop("too_soon");
        }
        cx.state_set("seen", "yes", Some(std::time::Duration::from_secs(60)));
        cx.emit_with("child", Some("echo"), [("note", "1")]);
        cx.warn("careful");
        Verdict::Continue
    });
    let first = stage.process(Message::new("k", "").with_header("h", "v"));
    let [child] = &first.children[..] else { panic!("{first:?}") };
    assert_eq!(
        (child.kind(), child.header("h"), child.meta("note")),
        ("echo", Some("v"), Some("1"))
    );
    assert_eq!((first.warnings, stage.state("seen")), (vec!["careful".into()], Some("yes".into())));
    assert_eq!(stage.process(Message::new("k", "")).verdict, Verdict::drop("too_soon"));
    stage.advance(std::time::Duration::from_secs(60));
    assert_eq!(stage.process(Message::new("k", "")).verdict, Verdict::Continue);
}
