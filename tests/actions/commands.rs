//! `invoke`, `invocations` and `costs`, and what other commands make of actions.

use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::web::Web;
use crate::support::{Ended, Process, Project, json_lines};

/// Its handlers run their parameters as a script, or else answer with them.
const CONFIG: &str = "node.name = 'core'
    clients.ada.token = 'ada-token'
    [pipelines]
    'shop.run' = { base = 'invoke', invoke.wasm = 'probe.wasm', events = ['sold'], cost.price = 0.25 }
    'shop.other' = { base = 'invoke', invoke.wasm = 'probe.wasm' }\n";
const COUNT: &str = r#"[["count", "n"], ["set-payload", "$last"], ["emit", "{}", "sold"]]"#;
const REFUSE: &str = r#"[["drop", "sold_out"]]"#;

fn invoke(project: &Project, args: &[&str]) -> Ended {
    project.call(&[&["invoke"], args].concat())
}

#[track_caller]
fn answer(ended: Ended) -> Value {
    serde_json::from_slice(&ended.expect(0).bytes).unwrap()
}

#[track_caller]
fn list(project: &Project, args: &[&str]) -> Vec<Value> {
    json_lines(&project.call(&[&["invocations"], args].concat()).expect(0).stdout())
}

/// Once with no node, and once with one that runs.
fn both_ways(config: &str, test: impl Fn(&Project)) {
    test(&Project::new(config));
    let project = Project::new(&format!("http.listen = '127.0.0.1:0'\n{config}"));
    let _node = project.start();
    test(&project);
}

#[test]
fn parameters_come_from_an_argument_a_file_or_standard_input() {
    both_ways(CONFIG, |project| {
        assert_eq!(answer(invoke(project, &["shop.run"]))["result"], json!({}));
        invoke(project, &["shop.run", r#"{"f": 1.10}"#])
            .expect(0)
            .printed(r#""result":{"f": 1.10}"#);
        let large = json!({ "text": "x".repeat(1 << 20) });
        project.write("large.json", format!("{large:#}"));
        assert_eq!(answer(invoke(project, &["shop.run", "@large.json"]))["result"], large);
        let mut piped = Process::spawn(project.command(&["invoke", "shop.run", "-", "--json"]));
        piped.send("7");
        assert_eq!(answer(piped.finish())["result"], 7);
    });
}

#[test]
fn the_exit_status_tells_a_refusal_from_a_mistake() {
    both_ways(&format!("clients.bob.token = 'bob-token'\n{CONFIG}"), |project| {
        let as_ada = |args: &[&str]| invoke(project, &[args, &["--client", "ada"]].concat());
        as_ada(&["shop.run", REFUSE]).expect(3).printed(r#""status":"failed""#).logged("sold_out");
        as_ada(&["shop.rnu"]).expect(2).logged("did you mean `shop.run`?");
        as_ada(&["shop.run", "@missing"]).expect(2).logged("cannot read missing");
        as_ada(&["shop.run", "--idempotency-key", &"k".repeat(256)]).expect(2);
        as_ada(&["shop.run", "--data", "elsewhere"]).expect(1).logged("no node is running");
        assert!(!project.path("elsewhere").exists());
        invoke(project, &["shop.run"]).expect(2).logged("`--client`: ada, bob");
        invoke(project, &["shop.run", "--client", "eve", "--json"])
            .expect(2)
            .printed("no client `eve`");
        assert_eq!(list(project, &[]).len(), 1);
    });
}

#[test]
fn commands_at_once_each_run_once_and_share_their_keys() {
    both_ways(CONFIG, |project| {
        let start = |key| {
            Process::spawn(project.command(&[
                "invoke",
                "shop.run",
                COUNT,
                "--idempotency-key",
                key,
            ]))
        };
        let answers = ["a", "b", "c", "a"].map(start).map(|command| answer(command.finish()));
        assert_eq!(answers[0], answers[3]);
        let mut counts =
            Vec::from_iter(answers[..3].iter().map(|it| it["result"].as_u64().unwrap()));
        counts.sort();
        assert_eq!(counts, [1, 2, 3]);
    });
}

#[test]
fn a_node_of_its_own_opens_no_input_and_still_offers_the_events() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = CONFIG.replace("['sold']", "{ kinds = ['sold'], to = [{ pipeline = 'audit' }] }");
    let project = Project::new(&format!(
        "http.listen = '{}'\n{config}audit = {{ from = {{ file = 'in' }}, to = {{ file = 'out' }} }}",
        taken.local_addr().unwrap()
    ));
    project.write("in", "unread\n");
    invoke(&project, &["shop.run", COUNT]).expect(0);
    assert_eq!(project.read("out"), "{}\n");
}

#[test]
fn without_waiting_it_is_pending_and_goes_on() {
    let web = Web::start();
    let limits = format!("invoke.allow-http = '{}', invoke.deadline = '2m', cost", web.origin);
    let config = CONFIG.replace("cost", &limits);
    let project = Project::new(&format!("http.listen = '127.0.0.1:0'\n{config}"));
    let (node, held) = (project.start(), web.seen.hold.write());
    let script = json!([["http", web.url("/held")]]).to_string();
    assert_eq!(answer(invoke(&project, &["shop.run", &script, "--no-wait"]))["status"], "pending");
    assert_eq!(list(&project, &["--status", "pending"]).len(), 1);
    drop(held);
    node.wait_for("it completes", || list(&project, &["--status", "completed"]).len() == 1);
}

#[test]
fn invocations_are_listed_whole_and_chosen_by_filters() {
    both_ways(&format!("clients.bob.token = 'bob-token'\n{CONFIG}"), |project| {
        invoke(project, &["shop.run", COUNT, "--client", "ada", "--correlation-id", "c"]).expect(0);
        invoke(project, &["shop.run", REFUSE, "--client", "bob"]).expect(3);
        invoke(project, &["shop.other", "--client", "ada", "--correlation-id", "c"]).expect(0);
        let all = list(project, &[]);
        assert_eq!(all[0]["parameters"].to_string(), COUNT.replace(' ', ""));
        assert_eq!(
            (&all[0]["events"][0]["kind"], &all[0]["cost"]["price"]),
            (&json!("sold"), &json!(0.25))
        );
        assert_eq!(all[0]["provenance"]["@graph"][0]["@type"], "prov:Activity");

        let [id, time] = ["id", "created"].map(|key| all[1][key].as_str().unwrap());
        let cases: [(&[&str], &[usize]); 11] = [
            (&[id], &[1]),
            (&["--status", "failed"], &[1]),
            (&["--action", "*.run"], &[0, 1]),
            (&["--client", "ada", "--tenant", "default"], &[0, 2]),
            (&["--tenant", "acme"], &[]),
            (&["--correlation-id", "c"], &[0, 2]),
            (&["--since", time], &[1, 2]),
            (&["--until", time], &[0]),
            (&["--limit", "2"], &[0, 1]),
            (&["--limit", "0"], &[]),
            (&["--newest-first", "--limit", "2"], &[2, 1]),
        ];
        for (args, expected) in cases {
            let expected = Vec::from_iter(expected.iter().map(|&at| all[at].clone()));
            assert_eq!(list(project, args), expected, "{args:?}");
        }
        let unknown = "act_7ZZZZZZZZZZZZZZZZZZZZZZZZZ";
        project.call(&["invocations", unknown]).expect(1).logged("no invocation matches");
        project.call(&["invocations", "--status", "done"]).expect(2).logged("completed");
        project.call(&["ledger"]).expect(0).logged("see `stagehost invocations`");
    });
}

#[test]
fn a_long_list_goes_on_past_a_damaged_row() {
    let project = Project::new(CONFIG);
    invoke(&project, &["shop.other"]).expect(0);
    let ledger = rusqlite::Connection::open(project.path("data/ledger.db")).unwrap();
    let copies = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 4000)
        INSERT INTO invocations (stamp, random, action, tenant, client, status, facts, parameters)
        SELECT stamp + i, random, action, tenant, client, status, iif(i = 7, '{', '{}'), parameters
        FROM invocations, n";
    assert_eq!(ledger.execute(copies, []).unwrap(), 4000);
    let (all, mut reversed) = (list(&project, &[]), list(&project, &["--newest-first"]));
    assert_eq!((all.len(), all.iter().position(|it| it["damaged"].is_string())), (4001, Some(7)));
    reversed.reverse();
    assert!(all == reversed && all.is_sorted_by(|a, b| a["id"].as_str() < b["id"].as_str()));
    let correlation_id = all[0]["correlation_id"].as_str().unwrap();
    assert_eq!(list(&project, &["--correlation-id", correlation_id]).len(), 1);
}

#[test]
fn costs_are_summed_by_client_and_action() {
    let project = Project::new(CONFIG);
    for kind in ["shop.run", "shop.other", "shop.run"] {
        invoke(&project, &[kind]).expect(0);
    }
    let runs = list(&project, &["--action", "shop.run"]);
    let fuel: u64 = runs.iter().map(|it| it["cost"]["fuel"].as_u64().unwrap()).sum();
    let sum = answer(project.call(&["costs", "--json", "--action", "shop.run"]));
    let fields = ["tenant", "client", "invocations", "fuel", "price"].map(|key| &sum[key]);
    assert_eq!(json!(fields), json!(["default", "ada", 2, fuel, 0.5]));

    let table = project.call(&["costs"]).expect(0).lines();
    let total: Vec<_> = table[3].split_whitespace().collect();
    assert_eq!([total[0], total[1], total[4]], ["total", "3", "0.500000"]);
    assert!(table.iter().all(|line| line.len() == table[0].len()), "{table:#?}");
}

#[test]
fn check_names_each_action_and_draws_it_as_an_input() {
    let project =
        Project::new(&CONFIG.replace("'shop.other' = {", "other = { kind = 'shop.other',"));
    project
        .call(&["check"])
        .expect(0)
        .printed("invoke:shop.other\n└─> other")
        .printed("no `[http]`");
    let report = answer(project.call(&["check", "--json"]));
    assert_eq!(report["actions"], json!({ "shop.run": "shop.run", "shop.other": "other" }));
}

#[test]
fn a_saga_is_drawn_with_its_steps_and_runs_to_its_end_with_no_node() {
    let web = Web::start();
    let project = Project::new(&format!(
        "{CONFIG}[pipelines.both]
        base = 'invoke'
        invoke.saga = [{{ action = 'shop.run' }}, {{ action = 'shop.other' }}]
        adapters = [{{ name = 'crm', url = '{}' }}]",
        web.url("/hidden")
    ));
    let drawn =
        project.call(&["check"]).expect(0).printed("shop.run [saga]").printed("adapter:crm");
    assert!(!drawn.stdout().contains("hidden"));
    let saga = answer(invoke(&project, &["both"]));
    assert_eq!(web.received().len(), 1);
    let step = &list(&project, &["--action", "shop.other"])[0]["provenance"]["@graph"][0];
    let parent = format!("urn:stagehost:{}", saga["id"].as_str().unwrap());
    assert_eq!(step["prov:wasInformedBy"]["@id"], parent);
}
