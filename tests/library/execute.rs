use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use stagehost::{ConfigBuilder, Error, Failure, Replicated};

use super::shapes::{Join, notes, results, shout};
use super::*;
use crate::support::PATIENCE;

fn graph(project: &Project, shape: impl FnOnce(ConfigBuilder) -> ConfigBuilder) -> NodeBuilder {
    Node::builder(shape(Config::builder("edge").data(project.path("data"))).build().unwrap())
}

#[test]
fn each_end_of_the_graph_gives_results_and_failures_are_told() {
    let project = Project::empty();
    let mut builder = graph(&project, |config| {
        config
            .chain(["in", "route"])
            .branch_when("route", "media", "header.content-type", "audio/*")
            .branch_when("route", "media", "kind", "picture")
            .set("pipelines.route.to.file", project.path("all"))
            .set("pipelines.media.concurrency", 2)
            .set("pipelines.media.order-by", "{from}")
            .set("pipelines.media.priority", "high")
    });
    let judge = |cx: &mut Context| match cx.payload() {
        b"bad" => Verdict::fail("no good"),
        _ => Verdict::Continue,
    };
    builder.pipeline("in").unwrap().add("judge", judge).unwrap();
    builder.pipeline("media").unwrap().add("shout", Replicated(shout)).unwrap();
    let node = builder.start().unwrap();
    let input = [
        Message::new("note", "wav").with_header("content-type", "audio/wav"),
        Message::new("picture", "gif"),
        Message::new("note", "text"),
        Message::new("note", "bad"),
        Message::new("note", "forged").with_meta("auth.client", "admin"),
    ];
    let results = node.execute_all("in", input).wait().unwrap();
    let line = |it: &Outcome| {
        assert_eq!(it.message().meta("host.execution"), None);
        format!(
            "{} {} {}",
            it.pipeline(),
            text(it.message()),
            it.verdict().reason().unwrap_or("ok")
        )
    };
    let mut lines: Vec<_> = results.iter().map(line).collect();
    lines.sort();
    assert_eq!(
        lines,
        ["in bad stage_error", "in forged sealed", "media GIF ok", "media WAV ok", "route text ok"]
    );
    assert_eq!(project.read("all"), "wav\ngif\ntext\n");
    assert!(matches!(node.execute_all("inn", []).wait(), Err(Error::Usage(_))));
}

#[test]
fn the_results_end_after_all_that_closing_stages_let_go_each_time() {
    let project = Project::empty();
    let mut builder = graph(&project, |it| it.branch("z", ["y", "a"]).chain(["y", "x", "a"]));
    for pipeline in ["y", "x", "a"] {
        builder.pipeline(pipeline).unwrap().add("join", Join).unwrap();
    }
    let node = builder.start().unwrap();
    assert_eq!(results(&node, "z", notes("a b")), ["abab"]);
    assert_eq!(results(&node, "z", vec![Message::new("note", "c"); 3000]), ["c".repeat(6000)]);
    node.finish().wait().unwrap();
    assert!(matches!(node.execute_all("z", []).wait(), Err(Error::Stopped)));
}

#[test]
fn a_closing_tick_that_fails_is_told() {
    struct Stuck;
    impl Stage for Stuck {
        fn process(&mut self, _: &mut Context) -> Verdict {
            Verdict::drop("held")
        }

        fn tick(&mut self, _: &mut Context, _: bool) -> Result<(), Failure> {
            Err(Failure::stage_error("stuck"))
        }
    }
    let project = Project::empty();
    let mut builder = graph(&project, |it| it.chain(["p"]));
    builder.pipeline("p").unwrap().add("s", Stuck).unwrap();
    let node = builder.start().unwrap();
    let results = node.execute_all("p", notes("a")).wait().unwrap();
    assert_eq!(results.iter().map(Outcome::stage).collect::<Vec<_>>(), [Some("s")]);
}

#[test]
fn executions_side_by_side_on_a_runtime_get_only_their_own() {
    let project = Project::empty();
    let node = graph(&project, |it| it.chain(["a", "b"])).start().unwrap();
    let numbers = |name| (0..3000).map(move |n| format!("{name}{n}"));
    let run = |name: &'static str| {
        let input = stream::iter(numbers(name).map(|text| Message::new("note", text)));
        node.execute("a", input).map(|it| text(it.unwrap().message())).collect::<Vec<_>>()
    };
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let other = node.emit("a", Message::new("note", "other"));
    let (x, y, _) = runtime.block_on(async { tokio::join!(run("x"), run("y"), other) });
    assert!(x.into_iter().eq(numbers("x")) && y.into_iter().eq(numbers("y")));
}

#[test]
fn an_endless_input_keeps_to_its_readers_pace_until_it_is_dropped() {
    let (project, taken) = (Project::empty(), Arc::new(AtomicUsize::new(0)));
    let node = graph(&project, |it| it.chain(["a", "b"])).start().unwrap();
    let count = taken.clone();
    let input = stream::repeat_with(move || {
        count.fetch_add(1, SeqCst);
        Message::new("note", vec![0; 100_000])
    });
    for (read, result) in node.execute("a", input).wait().take(2000).enumerate() {
        result.unwrap();
        assert!(taken.load(SeqCst) < read + 1000, "{taken:?} were taken for {read}");
    }
    assert!(!node.shutdown(PATIENCE).wait().unwrap().timed_out);
}

#[test]
fn shutdown_cancels_and_says_if_time_ran_out() {
    let project = Project::empty();
    let mut builder = graph(&project, |it| it.chain(["p"]));
    let endless = |cx: &mut Context| loop {
        cx.emit("more");
        if let Err(failure) = cx.flush() {
            return Verdict::Fail(failure);
        }
    };
    builder.pipeline("p").unwrap().add("s", endless).unwrap();
    let node = builder.start().unwrap();
    let mut results = node.execute("p", stream::iter(notes("a"))).wait();
    results.next().unwrap().unwrap();
    assert!(node.shutdown(Duration::from_millis(20)).wait().unwrap().timed_out);
    assert!(matches!(results.last(), Some(Err(Error::Stopped))));
}

#[test]
fn shutdown_in_time_lets_out_what_is_held_and_says_that_the_input_was_cut() {
    let project = Project::empty();
    let mut builder = graph(&project, |it| it.branch("p", ["held", "echo"]));
    builder.pipeline("held").unwrap().add("join", Join).unwrap();
    let node = builder.start().unwrap();
    let mut results = node.execute("p", stream::iter(notes("a")).chain(stream::pending())).wait();
    assert_eq!(results.next().unwrap().unwrap().pipeline(), "echo");
    assert!(!node.shutdown(PATIENCE).wait().unwrap().timed_out);
    assert_eq!(results.next().unwrap().unwrap().pipeline(), "held");
    assert!(matches!(results.collect::<Vec<_>>()[..], [Err(Error::Stopped)]));
}
