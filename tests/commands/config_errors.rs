use super::{assert_errors, node};
use crate::support::{Process, Project};

#[test]
fn an_error_gives_file_line_text_and_suggestion() {
    let project = node(
        "base = 'emit'\n[[pipelines.p.stages]]\nname = 'a'\nbuiltin = 'store'\nbefore = 'sing'",
    );
    let told = "\
error: stagehost.toml:8:10: no stage `sing` in pipeline `p`; did you mean `sign`?
    8 | before = 'sing'
      |          ^^^^^^
";
    for command in ["check", "run"] {
        let ended = project.call(&[command]).expect(2);
        assert_eq!((ended.log.as_str(), ended.stdout().as_str()), (told, ""));
    }
    assert!(!project.path("data").exists());
}

#[test]
fn an_unknown_key_is_an_error_everywhere() {
    assert_errors(&Project::new(
        "pipeline = 1 #! did you mean `pipelines`?
        [node]
        nmae = 'edge' #! did you mean `name`?
        max_message = '1MiB' #! did you mean `max-message`?
        [brokers.b]
        ulr = 'mqtt://127.0.0.1' #! did you mean `url`?
        [peers.core]
        keys = [] #! did you mean `key`?
        [pipelines.e]
        base = 'emit'
        form = 'stdin' #! did you mean `from`?
        from = [{ fiel = 'a' }] #! did you mean `file`?
        to = [{ file = 'a', fromat = 'raw' }] #! did you mean `format`?
        notify = 'stdout' #! did you mean `to`?
        id = { fresh = true } #! there are no settings here
        sign = { bacth = 2 } #! did you mean `batch`?
        store = { prio = 2 } #! did you mean `priority`?
        transport = { pipelin = 'r' } #! did you mean `pipeline`?
        [pipelines.r]
        base = 'receive'
        dedup = 'none' #! did you mean `dedupe`?
        verify = { self_attesting = '/k' } #! did you mean `self-attesting`?
        dedupe = { windw = '1s' } #! did you mean `window`?
        rate-limit = { mx = 1 } #! did you mean `max`?
        filter = { importance = 'normal', colour = 1 } #! expected one of `importance`, `wasm`
        [[pipelines.r.stages]]
        name = 's'
        builtin = 'store'
        after = 'filter'
        kind = 'a' #! did you mean `kinds`?
        config = { once = true } #! did you mean `once-per-content-key`?",
    ));
}

#[test]
fn all_wrong_values_are_told_at_once() {
    assert_errors(&Project::new(
        "[node]
        name = 'my node' #! cannot be a name
        max-message = 16 #! a size with its unit
        personality = { chill = 101 } #! from 0 to 100
        [peers.core]
        key = 'abc' #! key
        [pipelines.e]
        base = 'emit'
        from = ['stdin', 'stdn'] #! did you mean `stdin`?
        accept = ['a'] #! applies only to a pipeline with `base = \"receive\"`
        content-key = '{device}' #! {/device}
        sign = false #! expected a string or a table
        store = { priority = 5 } #! from 0 to 4
        dedupe = 'none' #! the base `emit` has no stage `dedupe`
        transport = { mqtt = 'a' } #! there is no broker
        to = [{ pipeline = 'rr' }, 'stdout', 'stdout'] #! did you mean `r`? #! already has
        on-error = 'dead_letter' #! did you mean `dead-letter`?
        [pipelines.r]
        base = 'receive'
        from = ['stdin', { file = 'a' }] #! pipeline `e` already reads stdin
        to = { file = './a' } #! would read what it writes
        min-version = 2 #! nothing would be taken
        verify = { self-attesting = 'key' } #! /key
        dedupe = { window = '7' } #! is not a time
        rate-limit = { window = '1s' } #! the key `max` is missing
        [pipelines.x]
        to = { pipeline = 'y' } #! x -> y -> x
        [pipelines.y]
        to = { pipeline = 'x' }",
    ));
}

#[test]
fn one_slip_sets_off_no_other_error() {
    let brokers = "[brokers]\na.url = 'mqtt://127.0.0.1'\nb.url = 'mqtt://127.0.0.1'";
    for rest in [
        "base = 'emitt' #! `emit`?\nsign = 'none'\n[pipelines.q]\nto = { pipeline = 'p' }",
        "bsae = 'emit' #! `base`?\nsign = 'none'\nstages = [{ name = 'store', after = 'id' }]",
        "base = 'receive'\nmin-version = 2\nversion = '3' #! expected a whole number",
        "to = { pipeline = '${UNSET_}' } #! UNSET_",
        "remove = ['${UNSET_}'] #! UNSET_",
        "stages = [{ name = 'a', builtin = '${UNSET_}' }] #! UNSET_",
        "stages = [{ name = 'a', builtin = 'store', after = '${UNSET_}' }] #! UNSET_",
        "to = [{ file = 'a' }, { file = 'a', nmae = 'b' }] #! `name`?",
        "from = { mqtt = 'a' }\n[brokers.b]\nurl = 5 #! expected",
        &format!("from = {{ mqtt = 'a', brokr = 'a' }} #! `broker`?\n{brokers}"),
        "kind = “reading” #! curly quote",
        "kind = 'a'\nkind = 'b' #! duplicate key",
    ] {
        assert_errors(&node(rest));
    }
}

#[test]
fn an_error_in_a_list_is_on_the_line_of_its_item() {
    assert_errors(&node(
        "from = [
            'stdn', #! `stdin`?
            { file = 'a' },
            { mqtt = 'a' }, #! there is no broker
        ]
        to = [
            { fiel = 'b' }, #! `file`?
            'stdout',
            { pipeline = 'q' }, #! no pipeline `q`
            { file = 'a' }, #! would read what it writes
        ]",
    ));
}

#[test]
fn strings_read_the_environment() {
    let project = node(
        "base = 'emit'\nfrom = 'stdin'\ntransport = 'stdout'\nkind = '${SITE}:$${SITE}:$5:${SITE}'",
    );
    let mut command = project.command(&["run"]);
    command.env("SITE", "a${b}");
    let mut run = Process::spawn(command);
    run.send("x");
    let envelope = run.finish().expect(0).stdout();
    assert!(envelope.contains(r#""kind":"a${b}:${SITE}:$5:a${b}""#), "{envelope}");
    assert_errors(&node("kind = '${SITE' #! has no `}`"));
}

#[test]
fn no_error_shows_a_secret() {
    for rest in [
        "[brokers.b]\nurl = 'mqtt://127.0.0.1'\nusername = 'u'\npasword = '7731'",
        "[brokers.b]\nurl = 'mqtt://127.0.0.1'\nusername = 'u'\npwd = '7731'",
        "[brokers.b]\nurl = 'mqtt://127.0.0.1'\nusername = 'u'\npassword = 7731",
        "[brokers.b]\npassword = '7731",
        "[brokers.b]\nurl = 'mqqt://u:7731@127.0.0.1'",
        "[brokers.b]\nurl = 'u:7731@127.0.0.1'",
        "[brokers.b]\nurl = 'mqtt://u:${SECRET}@127.0.0.1:port'",
        "[brokers]\nb = 'mqtt://u:7731@127.0.0.1'",
        "[brokers]\nb = { url = 5, password = '7731' }",
        "from = 'mqtt://u:${SECRET}@127.0.0.1/a'",
        "from = 'mqtt://u:7731@127.0.0.1/a'",
        "stages = [{ name = 'a', wasm = 'absent.wasm', config = { api_key = '7731' } }]",
        "stages = [{ name = 'tokens', wasm = 'absent.wasm', config = { token = '7731' } }]",
    ] {
        let project = node(rest);
        let mut command = project.command(&["check", "--json"]);
        command.env("SECRET", "7731");
        let ended = Process::spawn(command).finish().expect(2);
        assert!(!(ended.stdout() + &ended.log).contains("7731"), "{}", ended.log);
    }
}

#[test]
fn paths_are_relative_to_the_file() {
    let project = Project::empty();
    project.write("site/in.txt", "a\n");
    project.write(
        "site/edge.toml",
        "node = { name = 'edge', data = 'var/state' }
        pipelines.p = { from = { file = 'in.txt' }, to = { file = 'out/all.txt' } }",
    );
    project.call(&["run", "-c", "site/edge.toml"]).expect(0);
    assert_eq!(project.read("site/out/all.txt"), "a\n");
    assert!(project.path("site/var/state/ledger.db").exists());
}
