//! Each check finds the fault that it is there for.

use super::{Faults, Page, configs, links, parsing, rust, session};

#[track_caller]
fn finds(check: fn(&Page) -> Faults, text: &str, fault: &str) {
    let faults = check(&Page::parse("docs/new.md", text));
    assert!(faults.len() == 1 && faults[0].starts_with("docs/new.md:"), "{faults:?}");
    assert!(faults[0].contains(fault), "{faults:?}");
}

#[test]
fn in_a_config() {
    finds(configs::check, "```toml\n[pipelines.p]\ntoo = 'stdout'\n```", "unknown key `too`");
    finds(configs::check, "```toml stage\nmemory = 'much'\n```", "much");
    finds(configs::check, "```toml\n[node]\nname = 'a'\n[pipelines.p]\n```", "`p`");
}

#[test]
fn in_a_command() {
    finds(session::check, "```sh\nstagehost key\nstagehost status\n```", "ended with 1");
    finds(session::check, "```sh\nstagehost key # exits 2\n```", "ended with 0");
    finds(session::check, "```sh\necho /etc/stagehost\n```", "reaches outside");
    finds(parsing::check, "```sh parse-only\nls | stagehost run --fast > out\n```", "--fast");
    finds(parsing::check, "```console parse-only\n$ stagehost new a\n```", "--lang");
}

#[test]
fn in_shown_output() {
    finds(session::check, "```console\n$ seq 2\n1\n```", "printed:\n1\n2");
    finds(session::check, "```console\n$ seq 2\n...\n3\n```", "printed:\n1\n2");
    finds(session::check, "```console varies\n$ echo 1 drop\n2 fail…\n```", "printed:\n1 drop");
}

#[test]
fn in_rust() {
    finds(rust::check, "```rust\nnode.vanish();\n```", "no method named `vanish`");
}

#[test]
fn in_a_link() {
    finds(links::check, "[a](gone.md) [b](config.md)", "gone.md");
    finds(links::check, "[a](config.md#gone) [b](config.md#values)", "#gone");
    finds(links::check, "# A `b`\n# A b\n[a](#a-b-1) [b](#a-b-2)", "#a-b-2");
}

#[test]
fn in_a_block_that_nothing_would_cover() {
    finds(Page::check_blocks, "```bash\nls\n```", "no test covers");
    finds(Page::check_blocks, "```sh skip\nls\n```", "unknown mark");
    finds(Page::check_blocks, "```go from=wit/stage.wit\nfunc main\n```", "differs");
    finds(Page::check_blocks, "```json\n{1}\n```", "key must be a string");
}
