use std::time::Duration;

use stagehost::{Base, Config, Context, Error, Message, Node, Subscription, Verdict};

use super::{Seen, builder, emit};
use crate::support::{Project, wait_until};

#[tokio::test]
async fn two_nodes_built_in_code_exchange_a_message_by_schema_version() -> Result<(), Error> {
    let (project, seen) = (Project::empty(), Seen::default());
    let edge = Config::builder("edge").data(project.path("edge")).pipeline("out", Base::Emit);
    let edge = Node::builder(edge.set("pipelines.out.content-key", "${kind}").build()?).start()?;
    let core = Config::builder("core").data(project.path("core")).peer("edge", edge.public_key());
    let mut core =
        Node::builder(core.pipeline("in", Base::Receive).set("pipelines.in.version", 3).build()?);
    core.subscribe(
        Subscription::new("a:*").version(1, seen.handler("v1 ")).version(2, seen.handler("v2 ")),
    );
    core.subscribe(Subscription::new("b").any_version(seen.handler("any ")));
    let core = core.start()?;

    for (kind, version, reason, heard) in [
        ("a:x", 1, None, &["v1 hi"][..]),
        ("a:y", 2, None, &["v2 hi"]),
        ("a:x", 3, Some("rejected"), &[]),
        ("a:x", 4, Some("unsupported_version"), &[]),
        ("b", 3, None, &["any hi"]),
        ("c", 1, None, &[]),
    ] {
        let sent = edge.emit("out", Message::new(kind, "hi").with_version(version)).await?;
        let got = core.receive("in", sent.message().to_envelope()).await?;
        assert_eq!(got.verdict().reason(), reason, "{kind} {version}");
        assert_eq!(seen.take(), heard);
        assert_eq!(got.message().id(), sent.message().id());
        assert!(got.message().content_key().unwrap().starts_with('$'));
    }
    let counts = core.finish().await?.counts;
    assert_eq!(
        (counts.continued, counts.dropped, counts.failed, counts.dead_letters),
        (4, 1, 1, 1)
    );
    assert!(matches!(core.receive("in", "{}").await, Err(Error::Stopped)));
    Ok(())
}

#[test]
fn a_wrong_call_is_an_error_and_a_program_cannot_write_the_hosts_metadata() {
    let project = Project::empty();
    let node = builder(&project, "pipelines.out.base = 'emit'\npipelines.in.base = 'receive'")
        .start()
        .unwrap();
    let error = |result: Result<_, Error>| result.unwrap_err().to_string();
    assert!(error(node.emit("in", Message::new("k", "")).wait()).contains("call `receive`"));
    assert!(error(node.receive("out", "").wait()).contains("call `emit`"));
    assert!(error(node.receive("im", "").wait()).contains("did you mean `in`?"));
    let forged =
        node.emit("out", Message::new("k", "").with_meta("auth.client", "root")).wait().unwrap();
    assert_eq!((forged.verdict().reason(), forged.kept()), (Some("sealed"), false));
    let heavy = Message::new("k", "").with_header("h", &"x".repeat(3 << 20));
    assert_eq!(node.emit("out", heavy).wait().unwrap().verdict().reason(), Some("too_large"));
}

#[test]
fn a_stage_after_transport_runs_only_once_the_copy_is_confirmed() {
    let (project, seen) = (Project::empty(), Seen::default());
    let mut builder =
        builder(&project, "[pipelines.p]\nbase = 'emit'\ntransport = { file = 'out/{/to}' }");
    let (noted, out) = (seen.clone(), project.path("out/a"));
    let after = move |_: &mut Context| {
        noted.note(std::fs::read_to_string(&out).unwrap().lines().count().to_string());
        Verdict::Continue
    };
    builder.pipeline("p").unwrap().insert_after("transport", "after", after).unwrap();
    let node = builder.start().unwrap();
    emit(&node, "p", r#"{"to":"a"}"#);
    let refused = emit(&node, "p", r#"{"to":"../a"}"#);
    emit(&node, "p", r#"{"to":"a"}"#);
    assert_eq!(
        (refused.stage(), refused.verdict().reason()),
        (Some("transport"), Some("bad_template"))
    );
    assert_eq!(seen.take(), ["1", "2"]);
    assert_eq!(project.query("SELECT count(*) FROM dead_letters"), 1);
}

#[test]
fn shutdown_cancels_what_outlasts_its_time() {
    let (project, seen) = (Project::empty(), Seen::default());
    let mut builder = builder(&project, "[pipelines.p]");
    let started = seen.clone();
    let endless = move |cx: &mut Context| {
        started.note("");
        while cx.flush().is_ok() {
            std::thread::yield_now();
        }
        Verdict::Continue
    };
    builder.pipeline("p").unwrap().add("endless", endless).unwrap();
    let node = builder.start().unwrap();
    let caller = node.emit("p", Message::new("k", ""));
    let caller = std::thread::spawn(move || caller.wait());
    wait_until("the stage runs", || !seen.take().is_empty());
    let summary = node.shutdown(Duration::from_millis(20)).wait().unwrap();
    assert!(summary.timed_out);
    assert!(matches!(caller.join().unwrap(), Err(Error::Stopped)));
}
