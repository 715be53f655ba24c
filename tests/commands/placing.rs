//! The rules for placing stages. `$` stands for the keys of any stage that needs no file.

use super::{assert_errors, checked, node};
use crate::support::Project;

fn placed(base: &str, entries: &str, rest: &str) -> Project {
    let entries = entries.replace('$', "builtin = 'filter', config.importance = 'normal'");
    node(&format!("base = '{base}'\nstages = [\n{entries}\n]\n{rest}"))
}

#[test]
fn entries_go_where_they_say() {
    for (base, entries, rest, order) in [
        (
            "plain",
            "{ name = 'a', $ }, { name = 'b', $, before = 'notify' }, { name = 'c', $ }",
            "",
            "a b c notify",
        ),
        (
            "plain",
            "{ name = 'a', $, after = 'notify' }, { name = 'b', $, after = 'notify' }",
            "",
            "notify a b",
        ),
        (
            "plain",
            "{ name = 'a', $, after = 'b' }, { name = 'b', $, before = 'c' }, { name = 'c', $ }",
            "",
            "b a c notify",
        ),
        (
            "plain",
            "{ name = 'a', $ }, { name = 'b', $, replace = 'a' }, { name = 'c', $, after = 'a' }",
            "",
            "b c notify",
        ),
        ("plain", "{ name = 'a', $ }, { name = 'b', $ }", "remove = ['notify', 'a']", "b"),
        (
            "emit",
            "{ name = 'a', $, before = 'sign' }, { name = 'b', $, after = 'content-key' }",
            "remove = ['store', 'gossip']",
            "id content-key b a sign transport notify",
        ),
        (
            "emit",
            "{ name = 'a', $, before = 'store' }, { name = 'store', after = 'transport' }",
            "",
            "id content-key sign gossip transport a store notify",
        ),
        (
            "receive",
            "{ name = 'rate-limit', before = 'verify' }, { name = 'filter', $, replace = 'filter' }",
            "",
            "rate-limit verify dedupe filter store gossip notify",
        ),
        (
            "receive",
            "{ name = 'a', $, replace = 'store' }, { name = 'b', $, after = 'store' }",
            "remove = 'gossip'",
            "verify dedupe rate-limit filter a b notify",
        ),
    ] {
        let report = checked(&placed(base, entries, &format!("{rest}\nfrom = 'stdin'")), 0);
        assert_eq!(report["pipelines"]["p"], serde_json::json!(Vec::from_iter(order.split(' '))));
    }
}

#[test]
fn a_wrong_entry_is_refused() {
    for entries in [
        "{ name = 'a', $ } #! stage `a` needs a place",
        "{ name = 'a', $, before = 'id', after = 'id' } #! only one of",
        "{ name = 'a', before = 'id' } #! needs `wasm = PATH` or `builtin = NAME`",
        "{ name = 'a', $, wasm = 'a.wasm', before = 'id' } #! not both",
        "{ $, before = 'id' } #! the key `name` is missing",
        "{ name = 'input', $, before = 'id' } #! cannot name a stage",
        "{ name = 'store', $, before = 'id' } #! already has a stage `store`",
        "{ name = 'a', $, before = 'id', fuel = 5 } #! only to a stage with `wasm`",
        "{ name = 'a', builtin = 'dedup', before = 'id' } #! did you mean `dedupe`?",
        "{ name = 'a', builtin = 'rate-limit', before = 'id' } #! needs its settings, in `config`",
        "{ name = 'a', $, before = 'a' } #! whose place depends on `a`",
        "{ name = 'a', $, before = 'b' }, #! depends\n{ name = 'b', $, after = 'a' } #! depends",
        "{ name = 'a', $, before = 'sing' }, #! `sign`?\n{ name = 'b', $, after = 'a' }",
        "{ name = 'a', $, replace = 'store' },\n{ name = 'b', $, replace = 'store' } #! already replaced",
        "{ name = 'store', before = 'id', kinds = ['a'] } #! only its name and a place",
        "{ name = 'store', before = 'id' },\n{ name = 'store', after = 'id' } #! moved twice",
        "{ name = 'id', before = 'sing' } #! `sign`?",
    ] {
        assert_errors(&placed("emit", entries, ""));
    }
    let misplaced = "{ name = 'a', $, before = 'sing' } #! `sign`?";
    assert_errors(&placed("emit", misplaced, "remove = ['a', 'gosip'] #! `gossip`?"));
}

#[test]
fn an_unsafe_change_is_refused() {
    for (base, entries) in [
        ("emit", "{ name = 'a', $, replace = 'id' } #! `id` cannot be replaced"),
        ("emit", "{ name = 'a', $, replace = 'sign' } #! set `sign = \"none\"`"),
        ("emit", "{ name = 'id', after = 'sign' } #! `sign` cannot come before `id`"),
        ("emit", "{ name = 'sign', before = 'id' } #! `sign` cannot come before `id`"),
        ("emit", "{ name = 'a', builtin = 'id', after = 'sign' } #! would void the signature"),
        ("emit", "{ name = 'transport', before = 'sign' } #! would leave unsigned"),
        ("plain", "{ name = 'a', builtin = 'sign' } #! needs an `id` stage"),
        ("receive", "{ name = 'dedupe', before = 'verify' } #! could shadow the real message"),
        ("receive", "{ name = 'store', before = 'verify' } #! `store` cannot come before"),
        ("receive", "{ name = 'gossip', before = 'verify' } #! `gossip` cannot come before"),
        ("receive", "{ name = 'verify', after = 'notify' } #! `dedupe` cannot come before"),
        ("receive", "{ name = 'a', builtin = 'store', before = 'verify' } #! `a` cannot come"),
        ("receive", "{ name = 'a', $, replace = 'verify' } #! cannot stand in for `verify`"),
        (
            "receive",
            "{ name = 'a', builtin = 'verify', replace = 'verify', kinds = 'k' } #! would slip past",
        ),
    ] {
        assert_errors(&placed(base, entries, ""));
    }
    for (base, names) in [("emit", "'id', 'sign'"), ("receive", "'verify', 'dedupe'")] {
        let remove = format!("remove = [{names}] #! cannot be removed #! cannot be removed");
        assert_errors(&placed(base, "", &remove));
    }
}

#[test]
fn moved_and_added_built_ins_have_their_settings_and_kinds() {
    let project = placed(
        "emit",
        "{ name = 'store', before = 'sign' },
        { name = 'others', builtin = 'rate-limit', after = 'store', kinds = ['x*'], config = { max = 1, window = '1d' } },
        { name = 'mine', builtin = 'rate-limit', after = 'store', kinds = ['x', 's:*'], config = { max = 2, window = '1d' } }",
        "from = 'stdin'\nkind = 's:1'\ncontent-key = '{/n}'\nstore.once-per-content-key = true",
    );
    project.run([1, 1, 2, 3].map(|n| format!("{{\"n\":{n}}}\n")).concat()).expect(0);
    assert_eq!(project.reasons(), ["continue", "content_exists", "continue", "rate_limited"]);
    assert_eq!(project.outcomes()[3]["stage"], "mine");
}
