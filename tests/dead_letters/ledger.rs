//! The command `ledger`.

use serde_json::Value;

use super::{alter, call, node, rows, signed};
use crate::support::{Project, json_lines};

fn results(project: &Project, status: i32) -> Vec<Value> {
    let lines = json_lines(&call(project, "ledger verify --json").expect(status).stdout());
    lines.iter().map(|line| line["result"].clone()).collect()
}

#[test]
fn an_export_feeds_a_receive_pipeline_byte_for_byte() {
    let edge = node("edge", "base = 'emit'\nkind = 'note'\nstore.priority = 1");
    let input = b"{\"n\":9007199254740993,\"f\":1.10}\n\x00\x80\xff\n\xc2\x9b\x7f\n";
    let mut run = edge.start();
    run.send(input);
    run.wait_for("all are stored", || rows(&edge, "ledger").len() == 3);
    let second = &rows(&edge, "ledger list 2")[0];
    assert_eq!([&second["kind"], &second["from_id"]], ["note", "edge"]);
    assert_eq!([&second["priority"], &second["bytes"]], [1, 3]);
    assert!(rows(&edge, "ledger --until 1d").is_empty());
    assert!(rows(&edge, "ledger export --pipeline q").is_empty());

    let peer = format!("[peers.edge]\nkey = '{}'", edge.key());
    let core = node("core", &format!("base = 'receive'\nto = 'stdout'\n{peer}"));
    assert_eq!(core.run(call(&edge, "ledger export").expect(0).bytes).expect(0).bytes, input);
}

#[test]
fn signatures_are_checked_against_peers_pins_and_the_own_key() {
    let (of_peer, peer) = signed("edge", "a\nb\nc\n");
    let newcomer = node("new", "base = 'emit'\ntransport = 'stdout'");
    let attested = newcomer.run(format!("{{\"key\":\"{}\"}}\n", newcomer.key())).stdout();
    let rest = "base = 'receive'\nverify.self-attesting = '/key'\nstore.priority = 0";
    let core = node("core", &format!("{rest}{peer}"));
    core.run(of_peer + &attested).expect(0);
    core.edit("'receive'\nverify.self-attesting = '/key'", "'emit'");
    core.run("own\n").expect(0);
    core.edit("'emit'", "'emit'\nsign = 'none'");
    core.run("bare\n").expect(0);
    assert_eq!(results(&core, 0), ["valid", "valid", "valid", "valid", "valid", "unsigned"]);

    alter(
        &core,
        r#"UPDATE messages SET envelope = CAST(replace(CAST(envelope AS TEXT), '"version":1', '"version":2') AS BLOB)
           WHERE number = 1;
           DELETE FROM keys"#,
    );
    assert_eq!(
        results(&core, 1),
        ["invalid", "valid", "valid", "unknown_sender", "valid", "unsigned"]
    );
    let (_, unread) = std::io::pipe().unwrap();
    let status = core.command(&["ledger", "verify"]).stdout(unread).status().unwrap();
    assert_eq!(status.code(), Some(1));
    call(&core, "ledger verify 2 4 6").expect(0);

    alter(&core, "UPDATE messages SET envelope = x'00' WHERE number = 2");
    call(&core, "ledger verify")
        .expect(1)
        .printed("1: invalid (")
        .printed("2 valid, 1 invalid, 1 unsigned, 1 unknown_sender, 1 damaged\n");
    assert!(rows(&core, "ledger")[1]["damaged"].is_string());
    let export = call(&core, "ledger export").expect(1).logged("stored message 2 is damaged");
    assert_eq!(export.lines().len(), 5);
}
