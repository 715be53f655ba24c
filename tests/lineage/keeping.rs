//! Pruning, by age and for room.

use super::{first_id, first_tree, lineage, node, probe};
use crate::support::web::{Web, whole};

#[test]
fn an_old_tree_goes_unless_its_work_goes_on() {
    let web = Web::start();
    web.answer(|_| whole("503 Busy", ""));
    let picky = probe("p", "picky", "[['if-payload', 'skip', [['drop', 'skipped']]]]", "");
    let project = node(&format!("to.url = '{}'\nlineage.keep = '1ms'{picky}", web.url("/in")));
    let mut run = project.start();
    run.send("one\nskip\n");
    run.wait_for("both have been through", || project.reasons() == ["skipped"]);
    let rows = |table| project.query(&format!("SELECT count(*) FROM {table}"));
    run.wait_for("the dropped one is pruned", || rows("lineage_trees") == 1);
    assert_eq!(first_tree(&project), ["waiting", "0 p input: picky=completed notify=pending"]);
    web.answer(|_| whole("200 OK", ""));
    run.wait_for("the other is pruned", || rows("lineage_trees") == 0);
    assert_eq!([rows("lineage_trips"), rows("lineage")], [0, 0]);
}

#[test]
fn a_tree_larger_than_the_ledger_gives_way_to_inputs_and_stored_messages() {
    let script = "[['if-payload', 'many', [['repeat', 5000, [['emit', 'child']]]]]]";
    let many = probe("p", "many", script, "before = 'id'");
    let project = node(&format!("base = 'emit'\nsign = 'none'\nto = 'stdout'{many}"));
    project.edit("[node]", "[node]\nmax-ledger = '512KiB'");
    project.edit("sign = 'none'", "sign = 'none'\nstore.priority = 4");
    project.run("kept\n".repeat(50)).expect(0);
    project.edit("\nstore.priority = 4", "");

    let ended = project.run("many\n").expect(0);
    assert_eq!(ended.lines().len(), 5001);
    assert!(!ended.log.contains("ledger_full"), "{}", ended.log);
    assert_eq!(project.query("SELECT count(*) FROM messages"), 50);
    let sql =
        "SELECT (page_count - freelist_count) * 4096 FROM pragma_page_count, pragma_freelist_count";
    assert!(project.query(sql) <= 512 << 10);
    let tree = lineage(&project, &first_id(&project).unwrap());
    assert_eq!((&tree[0]["status"], &tree[0]["partial"]), (&"complete".into(), &true.into()));
    assert_eq!(tree[0]["messages"], tree.len() - 1);
    assert!((300..5000).contains(&tree.len()), "{}", tree[0]);

    // Stored messages take the room that lineage had.
    project.edit("sign = 'none'", "sign = 'none'\nstore.priority = 4\nlineage = false");
    project.run(format!("{}\n", "x".repeat(900)).repeat(150)).expect(0);
    assert_eq!(project.query("SELECT count(*) FROM messages"), 200);
}
