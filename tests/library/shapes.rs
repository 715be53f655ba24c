//! Each shape of stage, native, through `execute`.

use std::sync::mpsc;
use std::time::Duration;

use futures_util::stream;
use stagehost::{Failure, Subscription};

use super::*;
use crate::support::PATIENCE;

fn with_stage(project: &Project, stage: impl Stage) -> Node {
    let mut builder = builder(project, "[pipelines.p]");
    builder.pipeline("p").unwrap().add("s", stage).unwrap();
    builder.start().unwrap()
}

pub fn notes(payloads: &str) -> Vec<Message> {
    payloads.split(' ').map(|payload| Message::new("note", payload)).collect()
}

pub fn results(node: &Node, pipeline: &str, input: Vec<Message>) -> Vec<String> {
    let results = node.execute_all(pipeline, input).wait().unwrap();
    results.iter().map(|result| text(result.message())).collect()
}

pub fn shout(cx: &mut Context) -> Verdict {
    cx.set_payload(cx.payload().to_ascii_uppercase());
    Verdict::Continue
}

/// Joins payloads in its state, and lets them go when it closes.
pub struct Join;

impl Stage for Join {
    fn process(&mut self, cx: &mut Context) -> Verdict {
        let held = [&cx.state_get("held").unwrap_or_default(), cx.payload()].concat();
        cx.state_set("held", held, None);
        Verdict::drop("held")
    }

    fn tick(&mut self, cx: &mut Context, _: bool) -> Result<(), Failure> {
        if let Some(held) = cx.state_get("held") {
            cx.emit(held);
            cx.state_delete("held");
        }
        Ok(())
    }
}

#[test]
fn stages_transform_accumulate_sink_and_observe() {
    fn through(stage: impl Stage) -> String {
        results(&with_stage(&Project::empty(), stage), "p", notes("ab c")).join(" ")
    }
    let split = |cx: &mut Context| {
        cx.payload().to_vec().chunks(1).for_each(|part| cx.emit(part));
        Verdict::drop("split")
    };
    let seen = Seen::default();
    let noting = |verdict: Verdict| {
        let seen = seen.clone();
        move |cx: &mut Context| {
            seen.note(text(cx));
            verdict.clone()
        }
    };
    assert_eq!(through(shout), "AB C");
    assert_eq!(through(split), "a b c");
    assert_eq!(through(Join), "abc");
    assert_eq!(through(noting(Verdict::drop("sunk"))), "");
    assert_eq!(through(noting(Verdict::Continue)), "ab c");
    assert_eq!(seen.take(), ["ab", "c", "ab", "c"]);
}

#[test]
fn a_stage_generates_on_its_tick() {
    struct Counter(u32);
    impl Stage for Counter {
        fn process(&mut self, _: &mut Context) -> Verdict {
            Verdict::Continue
        }

        fn tick(&mut self, cx: &mut Context, _: bool) -> Result<(), Failure> {
            self.0 += 1;
            cx.emit(self.0.to_string());
            Ok(())
        }

        fn interval(&self) -> Option<Duration> {
            Some(Duration::from_millis(1))
        }
    }
    let project = Project::empty();
    let node = with_stage(&project, Counter(0));
    let ticks = node.execute("p", stream::pending()).wait().take(3);
    let ticks: Vec<u32> = ticks.map(|it| text(it.unwrap().message()).parse().unwrap()).collect();
    assert_eq!(ticks, [ticks[0], ticks[0] + 1, ticks[0] + 2]);
}

#[test]
fn a_stage_generates_on_an_interval_input() {
    let (project, seen) = (Project::empty(), Seen::default());
    let mut builder = builder(&project, "pipelines.p.from = { interval = '1ms', count = 2 }");
    let generate = |cx: &mut Context| {
        cx.emit("made");
        Verdict::drop("beat")
    };
    builder.pipeline("p").unwrap().add("s", generate).unwrap();
    builder.subscribe(Subscription::new("p").any_version(seen.handler("")));
    builder.start().unwrap().finish().wait().unwrap();
    assert_eq!(seen.take(), ["made", "made"]);
}

#[test]
fn flushed_children_are_results_while_the_stage_still_runs() {
    let (project, (go, gone)) = (Project::empty(), mpsc::channel());
    let node = with_stage(&project, move |cx: &mut Context| {
        cx.emit("early");
        cx.flush().unwrap();
        gone.recv_timeout(PATIENCE).unwrap();
        Verdict::Continue
    });
    let results = node.execute("p", stream::iter(notes("late"))).wait();
    let mut results = results.map(|result| result.unwrap());
    assert_eq!(text(results.next().unwrap().message()), "early");
    go.send(()).unwrap();
    assert_eq!(results.map(|it| it.verdict().clone()).collect::<Vec<_>>(), [Verdict::Continue]);
}
