//! The provenance of an invocation: W3C PROV-O, as JSON-LD that needs nothing fetched.
//!
//! It is drawn from the record whenever it is asked for, and so costs a run nothing.

use std::fmt::Display;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::message::format_timestamp;
use crate::pipeline::invocation::{Actor, ActorType, Invocation};

/// Of its ids, and of the terms that PROV-O lacks.
const NAMESPACE: &str = "urn:stagehost:";
const PART: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'_').remove(b'-');

/// `None` until it has ended, and if it has not passed `provenance`.
pub(crate) fn graph(invocation: &Invocation) -> Option<Value> {
    let facts = &invocation.facts;
    let (id, node, actor) = (invocation.id?, facts.node.as_ref()?, facts.actor.as_ref()?);
    let [client, tenant, host] = agents(node, actor);
    let inputs = inputs(invocation, node, id);
    let mut activity = json!({
        "@id": iri(&[&id]),
        "@type": "prov:Activity",
        "rdfs:label": invocation.action,
        "action": invocation.action,
        "status": invocation.status,
        "correlationId": facts.correlation_id,
        "traceId": facts.trace_id,
        "prov:startedAtTime": time(id.stamp()),
        "prov:endedAtTime": time(facts.ended?),
        "prov:wasAssociatedWith": [link(&client), link(&host)],
        "prov:used": Value::from_iter(inputs.iter().map(link)),
    });
    if let Some(saga) = facts.parent {
        activity["prov:wasInformedBy"] = json!({ "@id": iri(&[&saga]) });
    }
    let mut outputs = outputs(invocation, id);
    for output in &mut outputs {
        output["prov:wasGeneratedBy"] = link(&activity);
        output["prov:wasAttributedTo"] = link(&client);
    }
    let all = [activity, client, tenant, host].into_iter().chain(inputs).chain(outputs);
    Some(json!({
        "@context": {
            "@vocab": NAMESPACE,
            "prov": "http://www.w3.org/ns/prov#",
            "rdfs": "http://www.w3.org/2000/01/rdf-schema#",
            "xsd": "http://www.w3.org/2001/XMLSchema#",
        },
        "@graph": Value::from_iter(all),
    }))
}

/// The client, its tenant and the node. A name means something only within its node.
fn agents(node: &str, actor: &Actor) -> [Value; 3] {
    let agent = |id, class, name: &str| json!({ "@id": id, "@type": ["prov:Agent", class], "rdfs:label": name });
    let within = |sort: &str, name: &str| iri(&[&"node", &node, &sort, &name]);
    let class =
        if actor.actor_type == ActorType::Person { "prov:Person" } else { "prov:SoftwareAgent" };
    let tenant = agent(within("tenant", &actor.tenant), "prov:Organization", &actor.tenant);
    let mut client = agent(within("client", &actor.client), class, &actor.client);
    client["actorType"] = actor.actor_type.as_str().into();
    client["prov:actedOnBehalfOf"] = link(&tenant);
    [client, tenant, agent(iri(&[&"node", &node]), "prov:SoftwareAgent", node)]
}

fn inputs(invocation: &Invocation, node: &str, id: impl Display) -> Vec<Value> {
    let parameters = content(iri(&[&id, &"parameters"]), "Parameters", &invocation.parameters);
    let files = invocation.facts.files.iter().map(|(stage, sha256)| {
        let mut file = entity(iri(&[&"file", sha256]), "StageFile");
        file["rdfs:label"] = json!(stage);
        file["sha256"] = json!(sha256);
        file
    });
    let policies = invocation.facts.policies.iter().filter_map(|judgement| {
        let (name, version) = (&judgement.name, judgement.version.as_ref()?);
        let mut policy = entity(iri(&[&"node", &node, &"policy", name, version]), "Policy");
        policy["rdfs:label"] = json!(name);
        policy["version"] = json!(version);
        Some(policy)
    });
    [parameters].into_iter().chain(files).chain(policies).collect()
}

fn outputs(invocation: &Invocation, id: impl Display) -> Vec<Value> {
    let result = invocation.result.iter().map(|it| content(iri(&[&id, &"result"]), "Result", it));
    let events = invocation.events.iter().map(|event| {
        let mut entity = content(iri(&[&event.id]), "Event", &event.payload);
        entity["rdfs:label"] = json!(event.kind);
        entity["prov:generatedAtTime"] = time(event.id.stamp());
        entity
    });
    result.chain(events).collect()
}

fn entity(id: String, class: &str) -> Value {
    json!({ "@id": id, "@type": ["prov:Entity", class] })
}

fn content(id: String, class: &str, bytes: &[u8]) -> Value {
    let mut entity = entity(id, class);
    entity["sha256"] = hex::encode(Sha256::digest(bytes)).into();
    entity
}

fn iri(parts: &[&dyn Display]) -> String {
    let parts = parts.iter().map(|part| utf8_percent_encode(&part.to_string(), PART).to_string());
    NAMESPACE.to_owned() + &parts.collect::<Vec<_>>().join(":")
}

fn link(to: &Value) -> Value {
    json!({ "@id": to["@id"] })
}

fn time(nanos: u64) -> Value {
    json!({ "@type": "xsd:dateTime", "@value": format_timestamp(nanos) })
}
