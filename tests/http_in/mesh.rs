use super::{LINES, serve};
use crate::support::{Project, sender::post};

const MESH: &str = "/mesh/message";

/// A node that signs, and the table that makes it a peer.
fn edge() -> (Project, String) {
    let edge = Project::new("node.name = 'edge'");
    let peer = format!("[peers.edge]\nkey = '{}'", edge.key());
    (edge, peer)
}

fn signed(edge: &Project, keys: &str, payloads: &str) -> Vec<String> {
    let pipeline = "[pipelines.p]\nbase = 'emit'\nfrom = 'stdin'\ntransport = 'stdout'";
    edge.write("stagehost.toml", format!("node.name = 'edge'\n{pipeline}\n{keys}"));
    edge.run(payloads).expect(0).lines()
}

fn intake(name: &str, accept: &str) -> String {
    format!(
        "[pipelines.{name}]\nbase = 'receive'\nfrom = 'mesh'\naccept = '{accept}'\nto.file = '{name}'\n"
    )
}

#[test]
fn an_envelope_goes_to_each_pipeline_that_accepts_its_kind() {
    let (edge, peer) = edge();
    let pipelines =
        [intake("alarms", "alarm"), intake("all", "sensor:*"), intake("heat", "*:heat")];
    let core = serve(&(pipelines.concat() + &peer));
    let one = |keys, payload| signed(&edge, keys, payload).remove(0);
    let (heat, wind) = (one("kind = 'sensor:heat'", "hot"), one("kind = 'sensor:wind'", "gale"));
    let cases = [
        (heat.clone(), "200 continue"),
        (heat, "200 duplicate_id"),
        (wind.replace("gale", "calm"), "403 invalid_signature"),
        (wind, "200 continue"),
        (one("kind = 'alarm'\nto-id = 'elsewhere'", "x"), "403 wrong_recipient"),
        (one("kind = 'alarm'\nversion = 2", "x"), "400 unsupported_version"),
        (one("kind = 'chat'", "x"), "400 unknown_kind"),
        (r#"{"format":2}"#.into(), "400 unsupported_format"),
        ("nonsense".into(), "400 malformed"),
    ];
    for (envelope, verdict) in &cases {
        assert_eq!(post(core.at, MESH, &[], envelope).verdict(), *verdict);
    }
    let bundle: Vec<_> = cases.iter().map(|(envelope, _)| envelope.as_str()).collect();
    let again = post(core.at, MESH, &[LINES], bundle.join("\n"));
    let expected = cases.iter().map(|(_, verdict)| verdict.replace("continue", "duplicate_id"));
    assert_eq!((again.status, again.verdicts()), (200, expected.collect()));

    core.node.stop().expect(0);
    assert_eq!(
        ["alarms", "all", "heat"].map(|it| core.project.read(it)),
        ["", "hot\ngale\n", "hot\n"]
    );
    let counted = |reason| core.project.reasons().iter().filter(|it| *it == reason).count();
    assert_eq!([counted("malformed"), counted("unknown_kind")], [2, 2]);
}

#[test]
fn a_bundle_is_asked_for_again_while_any_pipeline_has_yet_to_take_a_line() {
    let (edge, peer) = edge();
    let limit = "rate-limit = { max = 2, window = '1h' }\n";
    let core = serve(&[&intake("free", "*"), &intake("tight", "*"), limit, &peer].concat());
    let bundle = signed(&edge, "", "1\n2\n3\n").join("\n");
    let answer = post(core.at, MESH, &[LINES], &bundle);
    assert!(answer.status == 429 && answer.head.contains("retry-after: "), "{answer:?}");
    assert_eq!(answer.verdicts(), ["200 continue", "200 continue", "429 rate_limited"]);

    core.project.edit(limit, "");
    core.project.reload();
    assert_eq!(post(core.at, MESH, &[LINES], &bundle).status, 200);
    assert_eq!(["free", "tight"].map(|name| core.project.read(name)), ["1\n2\n3\n"; 2]);

    core.project.edit("peers.edge", "peers.other");
    core.project.reload();
    assert_eq!(post(core.at, MESH, &[LINES], &bundle).verdicts(), ["403 unknown_sender"; 3]);
}
