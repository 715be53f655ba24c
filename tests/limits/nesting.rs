//! JSON a million levels deep, wherever a node reads JSON. What builds a tree refuses it, and
//! what only skips it or passes it on takes it.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use super::{ACTION, PRINTS, SERVER, TOKEN, assert_says, capped, envelope, nested, within};
use crate::support::sender::{address, post};
use crate::support::web::Web;
use crate::support::{Process, Project};

const DEEP: usize = 1_000_000;

#[test]
fn an_envelope_from_a_line_or_the_mesh() {
    let unchecked = "base = 'receive'\nverify = 'none'\ndedupe = 'none'\nto = 'stdout'";
    let project = Project::new(&format!(
        "{SERVER}[pipelines.p]\n{unchecked}\nfrom = ['stdin', 'mesh']\naccept = 'k'\n\
         [pipelines.q]\n{unchecked}\nfrom = 'mesh'\naccept = 'other'"
    ));
    let (node, at, deep) = (project.start(), address(&project), nested(DEEP));
    let in_field = |name| envelope("next", &format!(r#","{name}":{deep}"#));
    let envelopes = [deep.clone(), in_field("headers"), in_field("format"), in_field("unknown")];
    let node = within(64, node, |node| {
        let verdicts = envelopes.each_ref().map(|it| post(at, "/mesh/message", &[], it).verdict());
        assert_eq!(verdicts, ["400 malformed", "400 malformed", "400 malformed", "200 continue"]);
        node.send(envelopes.join("\n") + "\n");
        node.lines(2);
    });
    assert_eq!(node.stop().expect(0).lines(), ["next", "next"]);
}

#[test]
fn a_payload_under_a_pointer_on_its_way_out_and_in_a_recording() {
    let web = Web::start();
    let project = Project::new(&format!(
        "{SERVER}[pipelines.p]\nbase = 'emit'\nfrom = 'http'\ncontent-key = '{{/key}}'\n\
         to = ['stdout', {{ url = '{}' }}]\n\
         stages = [{{ name = 'rec', builtin = 'capture', before = 'id', config = 'rec.jsonl' }}]",
        web.url("/{/key}")
    ));
    let (node, at, deep) = (project.start(), address(&project), nested(DEEP));
    let node = within(96, node, |_| {
        let send = |body: String| post(at, "/pipelines/p", &[TOKEN], body).json();
        assert_says(&send(format!(r#"{{"key":{deep}}}"#)), "over 65535 bytes");
        assert_says(&send(format!(r#"{{"a":{}"#, "[".repeat(DEEP))), "not JSON");
        assert_eq!(send(format!("{{\"a\":{deep},\n\"key\":\"next\"}}"))["outcome"], "continue");
    });
    assert!(node.stop().expect(0).lines() == [format!(r#"{{"a":{deep}, "key":"next"}}"#)]);
    let request = web.received().remove(0);
    assert_eq!(
        (request.target(), request.header("content-type")),
        ("/next", Some("application/json"))
    );
    project.call(&["replay", "rec.jsonl", "--json"]).expect(0).printed(r#""same":3"#);
    project.write("rec.jsonl", format!("{{\"recording\":1,\"outcome\":{deep}}}\n"));
    capped(&project, &["replay", "rec.jsonl"]).expect(2).logged("not a line of a recording");
}

#[test]
fn a_payload_that_is_searched_for_a_key_or_explained() {
    let project = Project::new(&format!(
        "node.name = 'core'\n{PRINTS}stages = [{{ name = 'wrap', wasm = 'probe.wasm', \
         config.process = [['set-payload', '[$payload]']] }}]\n\
         [pipelines.r]\nbase = 'receive'\nfrom.file = 'in.jsonl'\nverify.self-attesting = '/0/0/key'"
    ));
    project.write("in.jsonl", envelope(&nested(DEEP), ""));
    project.run("").expect(0);
    assert_eq!(project.reasons(), ["unknown_sender"]);
    let mut node = Process::spawn(project.command(&["run", "--explain"]));
    node.wait_for_log(" ready");
    node = within(64, node, |node| {
        node.send(nested(DEEP / 4) + "\n1\n");
        node.wait_for_log("wrap");
        node.wait_for_output("[1]");
    });
    node.finish().expect(0).logged(&"/0".repeat(17));
}

#[test]
fn parameters_a_result_an_adapter_and_the_control_socket() {
    let web = Web::start();
    let project = Project::new(&format!(
        "{SERVER}{ACTION}adapters = [{{ name = 'out', url = '{}', input = '{{/result/0}}' }}]\n\
         [pipelines.judged]\nbase = 'invoke'\ninvoke.wasm = 'probe.wasm'\nvalidate.schema = {{}}",
        web.url("/")
    ));
    let (node, at) = (project.start(), address(&project));
    let deep = format!(r#"{{"0":{}}}"#, nested(DEEP));
    let node = within(96, node, |_| {
        assert_says(&post(at, "/invoke/judged", &[TOKEN], &deep).json(), "nested over 64 deep");
        let unjudged = post(at, "/invoke/a", &[TOKEN], &deep);
        assert!(unjudged.status == 200 && unjudged.body.contains(&deep), "{:.300}", unjudged.body);
        assert!(web.received()[0].text() == nested(DEEP));

        let mut socket = UnixStream::connect(project.path("data/socket")).unwrap();
        writeln!(socket, "{}", nested(30_000)).unwrap();
        let answer = BufReader::new(socket).lines().next().unwrap().unwrap();
        assert!(answer.contains("does not know this request"), "{answer}");
    });
    project.write("deep.json", &deep);
    project.call(&["invoke", "judged", "@deep.json"]).expect(3).logged("nested over 64 deep");
    assert!(capped(&project, &["invocations"]).expect(0).stdout().contains(&deep));
    assert_eq!(post(at, "/invoke/judged", &[TOKEN], "{}").status, 200);
    node.stop().expect(0);
}
