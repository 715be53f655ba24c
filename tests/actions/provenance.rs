//! Provenance is read by rdflib, and questioned in SPARQL.

use std::fs;
use std::process::Command;

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::lending::books::text;
use super::lending::service::{Dormant, Service, bearer, offer, secured};
use crate::support::sender::post;
use crate::support::{Process, guest, repo};

/// The rows of each query, sorted, and each with spaces between its values.
fn select<const N: usize>(documents: &[Value], queries: [&str; N]) -> [Vec<String>; N] {
    let python = repo("target/tools/python/bin/python");
    assert!(python.exists(), "{} is missing; run scripts/setup", python.display());
    let mut command = Command::new(python);
    command.arg(repo("tests/actions/sparql.py")).args(queries);
    let mut reader = Process::spawn(command);
    documents.iter().for_each(|document| reader.send(format!("{document}\n")));
    let answers: Vec<_> = serde_json::from_slice(&reader.finish().expect(0).bytes).unwrap();
    answers.try_into().unwrap()
}

fn hash(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

#[test]
fn it_says_who_ran_what_on_which_input_with_which_files() {
    let stages = "[{ name = 'ran', wasm = 'probe.wasm', after = 'policy' }, \
        { name = 'passed-by', wasm = 'probe.wasm', after = 'policy', kinds = 'other' }]";
    let service =
        Dormant::new().with(&format!("pipelines.'lending.make_offer'.stages = {stages}")).start();
    // Its hash is that of these bytes, and not of the same JSON spelt another way.
    let input = r#"{ "months": 12,  "loan_id": "L1", "borrower": "acme:1", "amount": 100 }"#;
    let answer =
        post(service.at, "/invoke/lending.make_offer", &[&bearer("officer")], input).json();
    let id = text(&answer["id"]);
    let served = service.get("officer", &format!("/invocations/{id}/provenance"));
    assert!(served.head.contains("content-type: application/ld+json"), "{}", served.head);
    assert_eq!(service.records(&[id])[0]["provenance"], served.json());

    let [who, what, inputs, files, policies, outputs] = select(
        &[served.json()],
        [
            "SELECT ?client ?tenant { ?run a prov:Activity; prov:wasAssociatedWith ?who .
                ?who a prov:Person; rdfs:label ?client; prov:actedOnBehalfOf [ a prov:Organization; rdfs:label ?tenant ] }",
            "SELECT ?run ?action ?status { ?run a prov:Activity; host:action ?action; host:status ?status;
                prov:startedAtTime ?start; prov:endedAtTime ?end FILTER (datatype(?end) = xsd:dateTime && ?start < ?end) }",
            "SELECT ?hash { [] prov:used [ a prov:Entity, host:Parameters; host:sha256 ?hash ] }",
            "SELECT ?stage ?hash { [] prov:used [ a prov:Entity, host:StageFile; rdfs:label ?stage; host:sha256 ?hash ] }",
            "SELECT ?name ?version { [] prov:used [ a host:Policy; rdfs:label ?name; host:version ?version ] }",
            "SELECT ?made ?hash { ?made prov:wasGeneratedBy [ a prov:Activity ]; host:sha256 ?hash }",
        ],
    );
    assert_eq!(who, ["officer acme"]);
    assert_eq!(what, [format!("urn:stagehost:{id} lending.make_offer completed")]);
    assert_eq!(inputs, [hash(input)]);
    let [own, probe] = ["lending", "probe"].map(|name| hash(fs::read(guest(name)).unwrap()));
    // The code of the hybrid policy was not triggered.
    let ran = [
        ("audit", &own),
        ("invoke", &own),
        ("isolation", &own),
        ("policy:exposure", &own),
        ("ran", &probe),
    ];
    assert_eq!(files, ran.map(|(stage, hash)| format!("{stage} {hash}")));
    assert_eq!(policies, ["exposure 1", "large-loans 2", "limits 1"]);
    let (result, event) = (hash(answer["result"].to_string()), text(&answer["events"][0]["id"]));
    assert_eq!(
        outputs,
        [format!("urn:stagehost:{id}:result {result}"), format!("urn:stagehost:{event} {result}")]
    );
}

#[test]
fn it_names_the_file_that_ran_and_not_the_one_that_has_replaced_it() {
    let service = Service::start();
    let quote = serde_json::json!({ "amount": 100, "months": 1 });
    let old = fs::read(guest("lending")).unwrap();
    // With an empty custom section named `v`.
    let new = [&old[..], &[0, 2, 1, b'v']].concat();
    let before = service.done("quote", &quote);
    service.project.write("stage.wasm", &new);
    service.project.reload();
    let after = service.done("quote", &quote);

    let documents = Vec::from_iter(service.records(&[]).iter().map(|it| it["provenance"].clone()));
    let [files] = select(
        &documents,
        ["SELECT ?run ?hash { ?run prov:used [ a host:StageFile; host:sha256 ?hash ] }"],
    );
    let row = |(answer, file): (Value, _)| {
        format!("urn:stagehost:{} {}", text(&answer["id"]), hash(file))
    };
    assert_eq!(files, [(before, old), (after, new)].map(row));
}

#[test]
fn the_documents_of_many_invocations_join_into_one_graph() {
    let service = Service::start();
    assert_eq!(service.ask("assistant", "make_offer", &offer("L1", "acme:1", 10_001)).status, 403);
    assert_eq!(service.ask("globex", "originate", &secured("L1", "globex:1", 1)).status, 422);

    let documents = Vec::from_iter(service.records(&[]).iter().map(|it| it["provenance"].clone()));
    let [children, fruitless] = select(
        &documents,
        [
            "SELECT ?action ?status { ?saga host:action 'lending.originate'; prov:wasAssociatedWith ?who .
                ?who host:actorType 'system' .
                [] prov:wasInformedBy ?saga; prov:wasAssociatedWith ?who; host:action ?action; host:status ?status }",
            "SELECT ?client ?action ?status { ?run host:action ?action; host:status ?status;
                prov:wasAssociatedWith [ a prov:SoftwareAgent; rdfs:label ?client; prov:actedOnBehalfOf [] ]
                FILTER NOT EXISTS { [] prov:wasGeneratedBy ?run } }",
        ],
    );
    let ends = [
        "accept_offer failed",
        "make_offer completed",
        "pledge completed",
        "release completed",
        "withdraw_offer completed",
    ];
    assert_eq!(children, ends.map(|end| format!("lending.{end}")));
    assert_eq!(
        fruitless,
        [
            "assistant lending.make_offer blocked_by_policy",
            "globex lending.accept_offer failed",
            "globex lending.originate failed"
        ]
    );
}
