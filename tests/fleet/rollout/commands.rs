//! `publish`, `check` and `test`, and what a config can get wrong.

use serde_json::json;

use super::*;

const CASES: &str =
    "pipeline = 'p'\n[[case]]\nname = 'passes'\njson = 1\nexpect.verdict = 'continue'";

#[test]
fn check_and_test_fetch_the_stage_or_use_the_copy_and_write_nothing() {
    let mut nats = Nats::start();
    let project = project(&config(&nats, "", ""));
    project.write("cases.toml", CASES);
    let test = || {
        let mut command = project.command(&["test", "cases.toml"]);
        command.env("STAGEHOST_CACHE", project.path("cache"));
        Process::spawn(command).finish()
    };
    project.call(&["check"]).expect(2).logged("has no such object");
    let had = publish(&project, "noop.wasm", &[]);
    project.call(&["check", "--json"]).expect(0).printed(&had);
    test().expect(0).printed("1 passed");
    assert!(!project.path("data").exists());

    project.run("").expect(0);
    edition(&project, "next.wasm", 1);
    let next = publish(&project, "next.wasm", &[]);
    project.call(&["check", "--json"]).expect(0).printed(&next);
    nats.stop();
    let warning = "using the last version that the node had";
    project.call(&["check", "--json"]).expect(0).printed(&had).logged(warning);
    test().expect(0).logged(warning);
}

#[test]
fn publish_finds_its_place_or_says_what_it_needs() {
    let (mut nats, spare) = (Nats::with_config("max_payload: 4096"), Nats::start());
    let more =
        format!("broker = 'bus'\nshadow = 'nats:t'\n[brokers.spare]\nurl = '{}'", spare.url());
    let project = project(&config(&nats, "", &more));
    let refused = |args: &[&str], words| {
        project.call(&[&["publish"], args].concat()).expect(2).logged(words);
    };
    refused(&["noop.wasm"], "say which `--name`: nats:s, nats:t");
    refused(&["noop.wasm", "--name", "new"], "say which `--broker`: bus, spare");
    refused(&["noop.wasm", "--broker", "buss"], "did you mean `bus`?");
    refused(&["noop.wasm", "--name", "a b"], "cannot be a name");
    refused(&["absent.wasm", "--name", "s"], "absent.wasm: cannot read it");
    refused(&[CONFIG, "--name", "t"], "not WebAssembly");
    refused(&[CONFIG, "--name", "new", "--broker", "spare"], "not WebAssembly");
    assert!(nats.with(async |js| js.get_object_store("stagehost").await.is_err()));

    let answer = project.call(&["publish", "noop.wasm", "--name", "s", "--json"]).expect(0);
    let (sha256, size) = (sha256(&project, "noop.wasm"), guest("noop").metadata().unwrap().len());
    assert_eq!(
        serde_json::from_slice::<Value>(&answer.bytes).unwrap(),
        json!({ "object": "nats:s", "broker": "bus", "sha256": sha256, "size": size })
    );
    let elsewhere = project.call(&["publish", "noop.wasm", "--name", "t", "--broker", "spare"]);
    elsewhere.expect(0).logged("no stage of this config runs nats:t from `spare`");
    project.call(&["check"]).expect(2).logged("its shadow nats:t");
    publish(&project, "noop.wasm", &["--name", "t"]);
    project.call(&["check"]).expect(0);

    nats.stop();
    project.call(&["publish", "noop.wasm", "--name", "s"]).expect(1).logged("is unreachable");
}

#[test]
fn a_wrong_reference_is_an_error_at_its_place() {
    let one = "brokers.bus.url = 'nats://127.0.0.1:1'";
    let two = format!("{one}\nbrokers.other.url = 'nats://127.0.0.1:2'");
    let mixed = format!("{one}\nbrokers.site.url = 'mqtt://127.0.0.1:1'");
    for (brokers, keys, words) in [
        ("", "wasm = 'nats:s'", "there is no broker for NATS"),
        (one, "wasm = 'nats:'", "cannot be a name"),
        (one, "wasm = 'nats:a/b/c'", "`b/c` cannot be a name"),
        (one, "wasm = 'nats:a.b/c'", "`a.b` cannot be a bucket"),
        (one, "wasm = 'nats://127.0.0.1:1/s'", "goes under `[brokers]`"),
        (one, "wasm = 'nats:s', shadow = 'nats:*'", "`*` cannot be a name"),
        (one, "wasm = 'nats:s', broker = 'buss'", "did you mean `bus`?"),
        (one, "wasm = 'noop.wasm', broker = 'bus'", "`broker` applies only"),
        (&two, "wasm = 'nats:s'", "say which `broker`"),
        (&mixed, "wasm = 'nats:s', broker = 'site'", "does not speak NATS"),
    ] {
        let project = project(&format!(
            "pipelines.p = {{ from = 'stdin', stages = [{{ name = 's', {keys} }}] }}\n\
            node.name = 'edge'\n{brokers}"
        ));
        let log = project.call(&["check"]).expect(2).logged(words).logged("stagehost.toml:1:").log;
        assert_eq!(log.matches("error: ").count(), 1, "{log}");
    }
    let others = "node.name = 'edge'\npolicies.p = { version = 1, wasm = 'nats:' }\n\
        pipelines.a = { base = 'invoke', policy = 'p', invoke.wasm = 'nats:' }\n\
        pipelines.r = { base = 'receive', filter = { importance = 'casual', wasm = 'nats:' } }";
    let log = project(others).call(&["check"]).expect(2).log;
    assert_eq!(log.matches("cannot be a name").count(), 3, "{log}");
}
