//! Who may run an action, and what stages are told of them.

use serde_json::json;
use stagehost::{Action, Context, Error, Message, Status, Verdict};

use super::{act, acting, answer, counter, gist};
use crate::support::Project;

const TENANTS: &str = "
[tenants]
acme.namespaces = ['act']
zeta.namespaces = '*'
idle.namespaces = ['other']
[clients]
ada = { token = 'a', tenant = 'acme', roles = ['officer', 'staff'], permissions = 'accept' }
bob = { token = 'b', tenant = 'acme', roles = ['officer'] }
cy = { token = 'c', tenant = 'acme', permissions = ['accept'] }
bot = { token = 'd', tenant = 'acme', actor-type = 'agent' }
zed = { token = 'z', tenant = 'zeta', actor-type = 'system' }
out = { token = 'o', tenant = 'idle', actor-type = 'external-system' }
";

fn with_tenants(
    project: &Project,
    keys: &str,
    handler: impl stagehost::Stage,
) -> stagehost::NodeBuilder {
    let text = format!(
        "node.name = 'edge'\n[pipelines.act]\nbase = 'invoke'\n{keys}\n{TENANTS}none.token = 'n'"
    );
    let mut builder =
        stagehost::Node::builder(stagehost::Config::parse(&text, project.path("")).unwrap());
    builder.pipeline("act").unwrap().replace("invoke", "invoke", handler).unwrap();
    builder
}

#[test]
fn a_tenant_must_be_entitled_and_only_a_person_needs_roles() {
    let project = Project::empty();
    let permit = "permit = { roles = ['officer'], permissions = ['accept'] }";
    let node = with_tenants(&project, permit, counter).start().unwrap();
    let gists = ["a", "b", "c", "d", "z", "o", "n", "wrong"]
        .map(|token| gist(&answer(&node, Action::new("act", "").with_token(token))));
    assert_eq!(
        gists,
        [
            "1",
            "permit: missing_permission",
            "permit: missing_role",
            "2",
            "1",
            "permit: not_entitled",
            "permit: not_entitled",
            "auth: unauthorized"
        ]
    );
    assert_eq!(gist(&answer(&node, Action::new("act", ""))), "auth: unauthorized");
    let counts = node.finish().wait().unwrap().counts;
    assert_eq!((counts.continued, counts.dropped), (3, 6));
    assert_eq!(project.query("SELECT count(*) FROM invocations"), 3);
}

#[test]
fn a_tenant_lists_only_its_own_state() {
    let project = Project::empty();
    let handler = |cx: &mut Context| {
        let client = cx.meta("auth.client").unwrap().to_owned();
        cx.state_set(&client, [], None);
        let keys = cx.state_keys("", None, 10).join(" ");
        cx.set_payload(keys);
        Verdict::Continue
    };
    let node = with_tenants(&project, "", handler).start().unwrap();
    assert_eq!(
        ["ada", "zed", "bob"].map(|client| gist(&answer(&node, act(client, "")))),
        ["ada", "zed", "ada bob"]
    );
}

#[test]
fn stages_read_who_asks_and_cannot_change_it() {
    let project = Project::empty();
    let handler = |cx: &mut Context| {
        if cx.payload() == b"forge" {
            cx.set_meta("auth.tenant", Some("zeta"));
        }
        let meta: serde_json::Map<_, _> =
            cx.metadata().map(|(name, value)| (name.into(), value.into())).collect();
        cx.set_payload(json!(meta).to_string());
        Verdict::Continue
    };
    let node = with_tenants(&project, "", handler).start().unwrap();
    let done = json!(answer(&node, act("ada", "").with_correlation_id("order 7")));
    let expected = json!({
        "auth.client": "ada",
        "auth.tenant": "acme",
        "auth.actor-type": "person",
        "auth.roles": "officer,staff",
        "auth.permissions": "accept",
        "auth.trace-id": done["trace_id"],
        "host.invocation": done["id"],
        "host.correlation-id": "order 7",
    });
    assert_eq!(done["result"], expected);
    assert_eq!(done["trace_id"].as_str().unwrap().len(), 32);
    assert_eq!(gist(&answer(&node, act("ada", "forge"))), "invoke: sealed");
}

#[test]
fn an_action_runs_by_its_kind_and_in_no_other_way() {
    let project = Project::empty();
    let node = acting(&project, "kind = 'lending.accept'", counter).start().unwrap();
    let run = |kind| node.invoke(Action::new(kind, "").with_token("app-token")).wait();
    assert_eq!(run("lending.accept").unwrap().status(), Status::Completed);
    let Err(Error::Usage(why)) = run("lending.acept") else { panic!("it ran") };
    assert_eq!(why, "no action `lending.acept`; did you mean `lending.accept`?");
    let Err(Error::Usage(why)) = node.emit("act", Message::new("lending.accept", "")).wait() else {
        panic!("it ran")
    };
    assert!(why.contains("call `invoke`"), "{why}");
}

#[test]
fn a_rate_limit_before_auth_counts_strangers_too() {
    let project = Project::empty();
    let keys = "rate-limit = { max = 2, window = '1h' }\nstages = [{ name = 'rate-limit', before = 'auth' }]";
    let node = acting(&project, keys, counter).start().unwrap();
    let gists = ["nobody", "app", "app"].map(|client| gist(&answer(&node, act(client, ""))));
    assert_eq!(gists, ["auth: unauthorized", "1", "rate-limit: rate_limited"]);
}

#[test]
fn each_tenant_has_its_own_instance_of_a_wasm_stage() {
    let handler =
        "invoke = { wasm = 'probe.wasm', config.process = [['calls'], ['set-payload', '$last']] }";
    let project = Project::new(&format!(
        "node.name = 'edge'\n[pipelines.act]\nbase = 'invoke'\n{handler}\n{TENANTS}"
    ));
    let config = stagehost::Config::load(project.path("stagehost.toml")).unwrap();
    let node = stagehost::Node::builder(config).start().unwrap();
    let calls =
        ["ada", "bob", "zed", "ada", "zed"].map(|client| gist(&answer(&node, act(client, ""))));
    assert_eq!(calls, ["1", "2", "1", "3", "2"]);
}
