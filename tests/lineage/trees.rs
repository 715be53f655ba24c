//! What a tree holds, and how it is found.

use serde_json::json;
use sha2::{Digest, Sha256};

use super::{first_id, first_tree, lineage, node, outline, probe, text};
use crate::support::{Project, guest};

fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

#[test]
fn every_id_leads_to_the_whole_tree_across_pipelines() {
    let split = probe("p", "split", "[['emit', 'good'], ['emit', 'bad'], ['drop', 'split']]", "");
    let script = "[['if-payload', 'bad', [['fail', 'no good']]], ['set-payload', '$payload!']]";
    let picky = probe("p", "picky", script, "");
    let project = node(&format!(
        "to.pipeline = 'out'\nerrors-to = 'errors'{split}{picky}\
         [pipelines.out]\nbase = 'emit'\nto = 'stdout'\n[pipelines.errors]\nto.file = 'errors'"
    ));
    assert_eq!(project.run("doc\n").expect(0).lines(), ["good!"]);
    let tree = lineage(&project, &first_id(&project).unwrap());
    assert_eq!(
        Vec::from_iter(tree.iter().map(outline)),
        [
            "complete",
            "0 p input: split=dropped",
            "1 p child: picky=completed notify=completed",
            "2 out copy: id=completed sign=completed notify=completed",
            "1 p child: picky=failed @errors=completed",
            "4 errors copy: notify=completed",
        ]
    );
    let split = &tree[1]["stages"][0];
    assert_eq!(split["reason"], "split");
    assert_eq!(split["input_sha256"], sha256("doc"));
    assert_eq!(split["file_sha256"], sha256(std::fs::read(guest("probe")).unwrap()));
    assert_eq!(tree[2]["stages"][1]["input_sha256"], sha256("good!"));
    assert_eq!(tree[2]["stages"][1]["copies"][0]["destination"], "pipeline:out");
    assert_eq!(tree[4]["stages"][0]["detail"], "no good");

    let outcomes = project.outcomes();
    assert_eq!(outcomes.len(), 5);
    let new_ids = [&tree[2]["stages"][0]["new_id"], &tree[3]["stages"][0]["new_id"]];
    for id in outcomes.iter().chain(&tree[1..]).map(|it| &it["id"]).chain(new_ids) {
        assert_eq!(lineage(&project, text(id)), tree);
    }
    let shown = project.call(&["lineage", text(new_ids[1])]).expect(0);
    shown.printed("complete: 5 messages\n").printed("picky: failed (stage_error: no good)");
    project.call(&["lineage", &"0".repeat(32)]).expect(1).logged("has no lineage of");
    project.call(&["lineage", "7"]).expect(2).logged("32 hex digits");
}

#[test]
fn a_pipeline_without_lineage_is_named_and_does_not_break_the_tree() {
    let twice = probe("dark", "twice", "[['emit', 'child']]", "");
    let project = node(&format!(
        "to.pipeline = 'dark'\n[pipelines.dark]\nlineage = false\nto.pipeline = 'out'{twice}\
         [pipelines.out]\nto = 'stdout'"
    ));
    project.run("one\n").expect(0);
    let out = "2 out copy: notify=completed";
    let expected = ["complete", "0 p input: notify=completed", "1 dark copy:", out, out];
    assert_eq!(first_tree(&project), expected);
    let id = first_id(&project).unwrap();
    assert_eq!(lineage(&project, &id)[0]["without_lineage"], json!(["dark"]));
    project.call(&["lineage", &id]).printed("it goes on in `dark`, which keeps no lineage");
}

#[test]
fn an_envelope_that_comes_twice_has_two_trees() {
    let sender = node("base = 'emit'\ntransport = 'stdout'");
    let envelope = sender.run("one\n").expect(0).stdout();
    let core = node(&format!("base = 'receive'\n[peers.far]\nkey = '{}'", sender.key()));
    core.edit("name = 'edge'", "name = 'core'");
    core.edit("peers.far", "peers.edge");
    core.run(envelope.repeat(2)).expect(0);
    assert_eq!(
        first_tree(&core),
        [
            "complete",
            "0 p input: verify=completed dedupe=completed",
            "complete",
            "0 p input: verify=completed dedupe=dropped",
        ]
    );
}

#[test]
fn a_tick_has_a_tree_only_if_something_comes_of_it() {
    let last = probe("p", "last", "[]", "config.closing = [['emit', 'bye']]");
    let project = node(&format!("to = 'stdout'{}{last}", probe("p", "idle", "[]", "")));
    project.run("").expect(0);
    let expected = ["complete", "0 p tick: last=completed", "1 p child: notify=completed"];
    assert_eq!(first_tree(&project), expected);
    assert_eq!(project.query("SELECT count(*) FROM lineage_trees"), 1);
}

#[test]
fn it_is_off_until_it_is_set_and_a_reload_sets_it() {
    let project = node("to = 'stdout'");
    project.edit("lineage = true", "# here");
    let mut run = project.start();
    run.send("one\n");
    run.lines(1);
    project.edit("# here", "lineage = { keep = '1h' }");
    assert_eq!(project.reload()["changed"], json!(["p"]));
    run.send("two\n");
    run.finish().expect(0);
    let status = |id| project.call(&["lineage", text(id)]).status;
    let outcomes = project.outcomes();
    assert_eq!([status(&outcomes[0]["id"]), status(&outcomes[1]["id"])], [Some(1), Some(0)]);

    for (value, why) in [("'yes'", "true, false or a table"), ("{ kep = '1h' }", "`keep`")] {
        let config = format!("node.name = 'a'\n[pipelines.p]\nfrom = 'stdin'\nlineage = {value}");
        Project::new(&config).call(&["check"]).expect(2).logged(why);
    }
}
