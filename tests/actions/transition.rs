//! `transition`, and the state machines that it moves.

use serde_json::{Value, json};
use stagehost::{Action, Context, Invocation, Node, Replicated, Status, Verdict};

use super::judged::*;
use crate::support::Project;

const LOAN: &str = "[machines.loan]\ninitial = 'offered'\n\
    moves = { offered = ['accepted', 'declined'], accepted = ['paid', 'accepted'] }\n";

fn action(name: &str, entity: &str, to: &str, rest: &str) -> String {
    format!(
        "[pipelines.{name}]\nbase = 'invoke'\nevents = 'moved'\n{rest}\n\
         transition = {{ machine = 'loan', entity = '{entity}', to = '{to}' }}\n"
    )
}

/// With the actions `move`, to any state, and `decline`.
fn lending(entity: &str, rest: &str) -> Project {
    let actions =
        [action("move", entity, "{/to}", rest), action("decline", entity, "declined", rest)];
    project(&config(&(actions.concat() + LOAN)), &[])
}

/// The handlers answer with the move that they are told of, unless the parameters say `then`.
fn serve(project: &Project) -> Node {
    let mut builder = Node::builder(load(project));
    let handler = |cx: &mut Context| {
        let parameters: Value = serde_json::from_slice(cx.payload()).unwrap();
        let told =
            ["host.entity", "host.from-state", "host.to-state"].map(|it| cx.meta(it).unwrap());
        cx.set_payload(told.join(" "));
        let then = parameters["then"].as_str();
        cx.emit_with("{}", Some(if then == Some("stray") { "stray" } else { "moved" }), []);
        match then {
            Some("drop") => Verdict::drop("no"),
            Some("fail") => Verdict::fail("no"),
            _ => Verdict::Continue,
        }
    };
    for name in ["move", "decline"] {
        builder.pipeline(name).unwrap().replace("invoke", "invoke", Replicated(handler)).unwrap();
    }
    builder.start().unwrap()
}

fn said(invocation: &Invocation) -> String {
    let result = invocation.result().map(|result| str::from_utf8(result).unwrap());
    result.or(invocation.reason()).unwrap().into()
}

fn go(node: &Node, id: impl Into<Value>, to: &str) -> Invocation {
    run(node, "ada", "move", json!({ "id": id.into(), "to": to }))
}

#[test]
fn only_legal_moves_reach_the_handler_and_they_outlast_a_restart() {
    let project = lending("{/id}", "");
    let node = serve(&project);
    assert_eq!(said(&go(&node, "a@b/c", "paid")), "illegal_transition");
    let accepted = go(&node, "a@b/c", "accepted");
    assert_eq!(said(&accepted), "a@b/c offered accepted");
    let moved =
        json!({ "machine": "loan", "entity": "a@b/c", "from": "offered", "to": "accepted" });
    assert_eq!(answer(&accepted)["transition"], moved);
    node.finish().wait().unwrap();
    drop(node);

    let node = serve(&project);
    let refused = run(&node, "bot", "decline", r#"{"id":"a@b/c"}"#);
    assert_eq!((refused.status(), refused.stage()), (Status::Failed, Some("transition")));
    assert_eq!(refused.detail(), Some("loan `a@b/c` is `accepted`, and cannot become `declined`"));
    assert_eq!(said(&run(&node, "zoe", "decline", r#"{"id":"a@b/c"}"#)), "a@b/c offered declined");
    let later = ["accepted", "offered", "paid", "paid"].map(|to| said(&go(&node, "a@b/c", to)));
    assert_eq!(
        later,
        [
            "a@b/c accepted accepted",
            "illegal_transition",
            "a@b/c accepted paid",
            "illegal_transition"
        ]
    );
}

#[test]
fn an_invocation_that_stops_moves_nothing() {
    let project = lending("the-loan", "");
    let node = serve(&project);
    for (then, reason) in [("drop", "no"), ("fail", "stage_error"), ("stray", "undeclared_event")] {
        let stopped = run(&node, "ada", "decline", json!({ "then": then }));
        assert_eq!(said(&stopped), reason);
        assert!(answer(&stopped).get("transition").is_none());
    }
    assert_eq!(said(&run(&node, "ada", "decline", "{}")), "the-loan offered declined");
}

#[test]
fn an_entity_has_one_spelling_and_a_target_must_be_a_state() {
    let project = lending("{/id}", "");
    let node = serve(&project);
    assert_eq!(said(&go(&node, 7, "declined")), "7 offered declined");
    for again in [r#"{"id":"7"}"#, r#"{"id":"\u0037"}"#] {
        assert_eq!(said(&run(&node, "ada", "decline", again)), "illegal_transition");
    }
    let long = format!("{:?}", "x".repeat(1025));
    let ids = ["7.0", "7e0", "-0", "[7]", "null", "true", r#""""#, r#""a\n""#, &long];
    let by_id = ids.map(|id| (format!(r#"{{"id":{id},"to":"declined"}}"#), "/id"));
    let by_state = [r#"{"id":8}"#, r#"{"id":8,"to":"Paid"}"#].map(|it| (it.to_owned(), "/to"));
    for (parameters, path) in by_id.into_iter().chain(by_state) {
        let answer = answer(&run(&node, "ada", "move", &parameters));
        assert_eq!(
            [&answer["status"], &answer["path"]],
            ["validation_failed", path],
            "{parameters}"
        );
    }
    assert_eq!(said(&run(&node, "ada", "decline", r#"{"id":7,"id":9}"#)), "malformed");
}

#[test]
fn the_parts_of_an_id_cannot_run_together() {
    let project = lending("{/a}:{/b}", "");
    let node = serve(&project);
    let decline = |a, b| said(&run(&node, "ada", "decline", json!({ "a": a, "b": b })));
    assert_eq!(decline("x:y", "z"), "x%3Ay:z offered declined");
    assert_eq!(decline("x", "y:z"), "x:y%3Az offered declined");
}

/// All at once, each entity is asked to be declined twice by `move`, and twice by `other`.
fn race(project: &Project, other: &str) {
    const ENTITIES: usize = 150;
    let node = serve(project);
    let ask = |id, kind| {
        let parameters = json!({ "id": id, "to": "declined" }).to_string();
        node.invoke(Action::new(kind, parameters).with_client("ada"))
    };
    let barrier = std::sync::Barrier::new(4);
    let racer = |kind| {
        let run = |id| {
            barrier.wait();
            ask(id, kind).wait().map(|invocation| said(&invocation))
        };
        Vec::from_iter((0..ENTITIES).map(run))
    };
    let results = std::thread::scope(|scope| {
        let racers = ["move", other, "move", other].map(|kind| scope.spawn(move || racer(kind)));
        racers.map(|racer| racer.join().unwrap())
    });
    for id in 0..ENTITIES {
        let mut ends = results.each_ref().map(|ends| ends[id].clone().unwrap());
        ends.sort();
        assert_eq!(ends[0], format!("{id} offered declined"));
        assert_eq!(ends[1..], ["illegal_transition"; 3]);
    }
    assert_eq!(project.query("SELECT count(*) FROM events"), ENTITIES as i64);
}

#[test]
fn of_racing_moves_in_two_pipelines_one_wins() {
    race(&lending("{/id}", ""), "decline");
}

#[test]
fn of_racing_moves_among_the_workers_of_two_pipelines_one_wins() {
    race(&lending("{/id}", "concurrency = 3"), "decline");
}

#[test]
fn of_racing_moves_in_a_pipeline_that_takes_no_turns_one_wins() {
    for rest in ["", "concurrency = 4"] {
        let alone =
            action("move", "{/id}", "{/to}", rest) + "[pipelines.decline]\nbase = 'invoke'\n";
        race(&project(&config(&(alone + LOAN)), &[]), "move");
    }
}

#[test]
fn wrong_machines_and_moves_are_config_errors() {
    let good = config(&(action("move", "{/id}", "paid", "") + LOAN));
    let with = |old, new| project(&good.replace(old, new), &[]);
    for (old, new, why) in [
        ("machine = 'loan'", "machine = 'laon'", "no machine `laon`; did you mean `loan`?"),
        (LOAN, "", "add `[machines.loan]`"),
        ("to = 'paid'", "to = 'payd'", "leads to `payd`; did you mean `paid`?"),
        ("to = 'paid'", "to = 'offered'", "no move of machine `loan` leads to `offered`"),
        (
            "initial = 'offered'",
            "initial = 'ofered'",
            "no move leaves `ofered`; did you mean `offered`?",
        ),
        ("initial = 'offered'", "", "the key `initial` is missing"),
        ("'declined'", "'in review'", "cannot be a name"),
        ("{/id}", "{id", "lone `{`"),
        ("{/id}", "", "the entity needs an id"),
    ] {
        assert_refused(&with(old, new), &[why]);
    }
    assert_warned(
        &with("accepted = ", "acepted = "),
        "no move leads to `acepted`; did you mean `accepted`?",
    );
}
