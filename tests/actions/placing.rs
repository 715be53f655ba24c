//! What a config may not do to an action.

use stagehost::Node;

use super::config_of;
use crate::support::Project;

fn refusal(keys: &str) -> String {
    let text = format!("[pipelines.act]\nbase = 'invoke'\n{keys}");
    config_of(&Project::empty(), &text)
        .map_or_else(|error| error.to_string(), |_| "(accepted)".into())
}

#[test]
fn the_stages_that_govern_stay() {
    for name in ["auth", "permit", "record", "policy", "events"] {
        let replaced = refusal(&format!(
            "stages = [{{ name = 'mine', wasm = 'a.wasm', replace = '{name}' }}]"
        ));
        assert!(replaced.contains(&format!("`{name}` cannot be replaced")), "{replaced}");
        let removed = refusal(&format!("remove = '{name}'"));
        assert!(removed.contains(&format!("`{name}` cannot be removed")), "{removed}");
    }
}

#[test]
fn a_built_in_moves_only_where_that_is_safe() {
    let moved = |name, place, anchor| {
        refusal(&format!("stages = [{{ name = '{name}', {place} = '{anchor}' }}]"))
    };
    for (name, place, anchor) in [
        ("rate-limit", "before", "auth"),
        ("rate-limit", "after", "permit"),
        ("policy", "before", "validate"),
        ("cost", "after", "observe"),
    ] {
        assert_eq!(moved(name, place, anchor), "(accepted)");
    }
    for (name, place, anchor) in [
        ("auth", "after", "permit"),
        ("policy", "before", "record"),
        ("policy", "after", "invoke"),
        ("permit", "after", "record"),
        ("transition", "before", "record"),
        ("adapters", "before", "events"),
        ("notify", "before", "events"),
        ("observe", "before", "adapters"),
    ] {
        let why = moved(name, place, anchor);
        assert!(why.contains("cannot come before"), "{name} {place} {anchor}: {why}");
    }
}

#[test]
fn what_does_not_fit_an_action_is_named() {
    for (keys, expected) in [
        ("mutates = true", "`act` mutates, and declares no events"),
        ("mutates = true\nevents = 'done'", "(accepted)"),
        ("from = 'http'", "(accepted)"),
        ("from = 'stdin'", "an action takes no input"),
        ("on-error = 'retry'", "an action takes no `on-error`"),
        ("rate-limit = { max = 1, over = 'wait' }", "one caller would hold up all others"),
        ("invoke = {}", "a handler needs `wasm = PATH`"),
        ("kind = 'a/b'", "goes in a URL"),
        ("cost.price = -1", "a price is from 0"),
        ("events = { kinds = 'done', to = { pipeline = 'nowhere' } }", "no pipeline `nowhere`"),
        ("stages = [{ name = 'again', builtin = 'auth', after = 'auth' }]", "cannot be added"),
        ("[pipelines.twin]\nbase = 'invoke'\nkind = 'act'", "`act` is already the action `act`"),
        ("[pipelines.feeder]\nto = { pipeline = 'act' }", "`act` is an action"),
        ("[pipelines.plain]\npermit.roles = 'x'", "`permit` applies only to"),
        ("[clients.ada]\ntoken = 'a'\ntenant = 'acme'", "no tenant `acme`; add `[tenants.acme]`"),
        ("[clients.ada]\ntoken = 'a'\nroles = 'a,b'", "with no comma"),
        ("[tenants.acme]\nnamespaces = 'lending.*'", "write `lending`"),
    ] {
        let why = refusal(keys);
        assert!(why.contains(expected), "{keys}: {why}");
    }
}

#[test]
fn an_action_with_no_handler_does_not_start() {
    let project = Project::empty();
    let config = config_of(&project, "pipelines.act.base = 'invoke'").unwrap();
    let why = Node::builder(config).start().err().unwrap().to_string();
    assert!(why.contains("the action has no handler"), "{why}");
}
