//! What can change, and what carries on.

use std::io::Write;

use super::*;

fn started(rest: &str) -> (Project, Process) {
    let project = Project::new(&config(&format!("{UNWATCHED}{rest}")));
    let node = project.start();
    (project, node)
}

#[track_caller]
fn change(project: &Project, rest: &str) -> Value {
    super::change(project, &format!("{UNWATCHED}{rest}"))
}

/// Sends a line, and gives the reason of its outcome.
#[track_caller]
fn judged(project: &Project, node: &mut Process, line: &str) -> String {
    let before = project.outcomes().len();
    node.send(format!("{line}\n"));
    node.wait_for("it has an outcome", || project.outcomes().len() > before);
    project.reasons().swap_remove(before)
}

/// A node named `far`, and an envelope of its for each line.
fn envelopes(lines: &str) -> (Project, Vec<String>) {
    let far = Project::new(
        "node.name = 'far'\n[pipelines.p]\nbase = 'emit'\nfrom = 'stdin'\ntransport = 'stdout'",
    );
    let envelopes = far.run(lines).expect(0).lines();
    (far, envelopes)
}

const COUNTS: &str = "config.process = [['count', 'n'], ['set-payload', '$payload $last']]";

#[test]
fn stages_are_added_moved_reconfigured_and_removed() {
    let (project, mut node) = started(ECHO);
    let [a, b, other_b] = [("a", "a"), ("b", "b"), ("b", "B")].map(|(n, tag)| tagger("p", n, tag));
    for (stages, result) in [
        (a.clone(), "m a"),
        (format!("{a}{b}"), "m a b"),
        (format!("{a}{b}before = 'a'"), "m b a"),
        (format!("{a}{other_b}"), "m a B"),
        (other_b.clone(), "m B"),
        (String::new(), "m"),
    ] {
        change(&project, &format!("{ECHO}{stages}"));
        assert_eq!(through(&mut node, "m"), result);
    }
}

#[test]
fn state_carries_on_into_a_new_file_and_a_new_place() {
    let counter = probe("p", "counter", COUNTS);
    let (project, mut node) = started(&format!("{ECHO}{counter}"));
    assert_eq!(through(&mut node, "m"), "m 1");
    project.write("probe.wasm", edition("probe", 1));
    assert_ne!(project.reload()["changed"], json!([]));
    assert_eq!(through(&mut node, "m"), "m 2");
    change(&project, &format!("{ECHO}{}{counter}", tagger("p", "first", "x")));
    assert_eq!(through(&mut node, "m"), "m x 3");
}

#[test]
fn a_refused_version_leaves_no_state_behind() {
    let (project, mut node) = started(&format!("{ECHO}{}", probe("p", "counter", COUNTS)));
    assert_eq!(through(&mut node, "m"), "m 1");
    let writes = probe("p", "counter", "config.init = [['state-set', 'n', '100']]");
    let refuses = probe("p", "bad", "config.init = [['fail', 'not today']]");
    project.write(CONFIG, config(&format!("{UNWATCHED}{ECHO}{writes}{refuses}")));
    project.call(&["reload"]).expect(2).logged("not today");
    assert_eq!(through(&mut node, "m"), "m 2");
}

#[test]
fn a_removed_stage_gets_its_closing_tick_and_its_state_is_kept_and_listed() {
    let keys = format!("tick = '1h'\n{COUNTS}\nconfig.closing = [['emit', 'farewell']]");
    let with_it = format!("{ECHO}{}", probe("p", "counter", &keys));
    let (project, mut node) = started(&with_it);
    assert_eq!(through(&mut node, "m"), "m 1");
    change(&project, ECHO);
    assert_eq!(node.lines(2), ["m 1", "farewell"]);
    let unused = json!([{ "pipeline": "p", "stage": "counter", "keys": 1 }]);
    assert_eq!(project.status()["unused_state"], unused);
    project.call(&["status"]).printed("unused state: p/counter, keys: 1");

    change(&project, &with_it);
    assert_eq!(through(&mut node, "m"), "m 2");
    assert_eq!(project.status()["unused_state"], json!([]));
}

#[test]
fn a_message_from_before_a_reload_is_a_duplicate_after_it() {
    let (far, sent) = envelopes("a\nb\n");
    let intake = format!("peers.far.key = '{}'\n", far.key());
    let text = |tag| {
        let stage = tagger("p", "tag", tag) + "before = 'notify'";
        format!("{intake}{}", config(&format!("{UNWATCHED}{ECHO}base = 'receive'\n{stage}")))
    };
    let project = Project::new(&text("old"));
    let mut node = project.start();
    assert_eq!(through(&mut node, &sent[0]), "a old");
    project.write(CONFIG, text("new"));
    project.reload();
    assert_eq!(through(&mut node, &sent.join("\n")), "b new");
    node.finish().expect(0);
    assert_eq!(project.reasons(), ["continue", "duplicate_id", "continue"]);
}

#[test]
fn peers_are_added_rekeyed_and_removed() {
    let (far, sent) = envelopes("a\nb\nc\nd\n");
    let intake = format!("{ECHO}base = 'receive'\n");
    let (project, mut node) = started(&intake);
    assert_eq!(judged(&project, &mut node, &sent[0]), "unknown_sender");
    let peer = |key: String| format!("[peers.far]\nkey = '{key}'");
    for (peers, envelope, reason) in [
        (peer(far.key()), &sent[1], "continue"),
        (peer(project.key()), &sent[2], "invalid_signature"),
        (String::new(), &sent[3], "unknown_sender"),
    ] {
        change(&project, &format!("{intake}{peers}"));
        assert_eq!(judged(&project, &mut node, envelope), reason);
    }
}

#[test]
fn a_rate_limit_keeps_its_count_also_when_its_allowance_changes() {
    let limited = |max: u32, tag: &str| {
        format!(
            "{ECHO}{}[[pipelines.p.stages]]\nname = 'limit'\nbuiltin = 'rate-limit'\n\
             config = {{ max = {max}, window = '1h' }}",
            tagger("p", "tag", tag)
        )
    };
    let (project, mut node) = started(&limited(1, "old"));
    assert_eq!(judged(&project, &mut node, "m"), "continue");
    change(&project, &limited(1, "new"));
    assert_eq!(judged(&project, &mut node, "m"), "rate_limited");
    change(&project, &limited(2, "new"));
    assert_eq!(judged(&project, &mut node, "m"), "continue");
    assert_eq!(judged(&project, &mut node, "m"), "rate_limited");
}

#[test]
fn a_removed_pipeline_finishes_what_it_has_taken() {
    let slow = probe("q", "slow", "config.process = [['log', 'warn', 'in hand'], ['sleep', 100]]");
    let (project, mut node) = started(&format!(
        "[pipelines.p]\nfrom = 'stdin'\nto = {{ pipeline = 'q' }}\n\
         [pipelines.q]\nto = {{ file = 'q.txt' }}\n{slow}"
    ));
    node.send("1\n2\n3\n4\n5\n");
    node.wait_for_log("in hand");
    assert_ne!(change(&project, ECHO)["removed"], json!([]));
    assert_eq!(through(&mut node, "6"), "6");
    node.finish().expect(0);
    assert_eq!(project.read("q.txt"), "1\n2\n3\n4\n5\n");
}

#[test]
fn stdin_and_input_files_carry_on_into_a_renamed_pipeline() {
    let named = |name: &str| {
        let inputs = "from = ['stdin', { file = 'in.txt' }]\nto = 'stdout'";
        format!("[pipelines.{name}]\n{inputs}\n{}", tagger(name, "tag", name))
    };
    let project = Project::new(&config(&format!("{UNWATCHED}{}", named("old"))));
    project.write("in.txt", "from the file\n");
    let mut node = project.start();
    node.lines(1);
    node.send("a\nhalf a");
    node.lines(2);
    change(&project, &named("new"));
    node.send(" line\n");
    assert_eq!(node.finish().expect(0).lines(), ["from the file old", "a old", "half a line new"]);
}

#[test]
fn a_pipeline_is_added_with_its_input() {
    let (project, node) = started(ECHO);
    project.write("in.txt", "a\nb\n");
    change(&project, &format!("{ECHO}[pipelines.q]\nfrom = {{ file = 'in.txt' }}\nto = 'stdout'"));
    assert_eq!(node.finish().expect(0).lines(), ["a", "b"]);
}

#[test]
fn no_message_meets_half_of_two_plans_even_across_hops() {
    let plan = |version: usize| {
        let tag = |pipeline, name| tagger(pipeline, name, &version.to_string());
        format!(
            "[pipelines.p]\nfrom = 'stdin'\nto = {{ pipeline = 'q' }}\n{}{}\
             [pipelines.q]\nto = {{ pipeline = 'a' }}\n{}[pipelines.a]\nto = 'stdout'\n{}",
            tag("p", "one"),
            tag("p", "two"),
            tag("q", "three"),
            tag("a", "four")
        )
    };
    let (project, mut node) = started(&plan(0));
    let mut input = node.take_input();
    let sent = under_traffic(
        move |lines| input.write_all(lines.as_bytes()).unwrap(),
        || {
            for version in 1..=20 {
                change(&project, &plan(version));
                node.wait_for_output(&format!(" {version}\n"));
            }
        },
    );
    let lines = node.wait().expect(0).lines();
    assert_eq!(lines.len(), sent);
    assert!(versions_of(&lines, 4).ends_with(&Vec::from_iter(1..=20)));
}
