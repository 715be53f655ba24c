use super::*;
use crate::commands::assert_errors;
use crate::support::Process;

#[test]
fn cycles_duplicates_and_what_nothing_reaches_are_refused() {
    for text in [
        "pipelines.a = { from = 'stdin', errors-to = 'b' } #! for ever: a -> b -> a
        pipelines.b.to = { pipeline = 'a', when.kind = 'x' }",
        "pipelines.a.from = 'stdin'\n[pipelines.b]\n[pipelines.b] #! duplicate",
        "pipelines.a = { from = 'stdin', to = [
            { file = 'x', when.kind = 'one' },
            { file = 'x', when.kind = 'two' }, #! give this one its own `name`
        ] }",
        "pipelines.a = { from = 'stdin', to = { file = 'x', name = '@x' } } #! cannot start with `@`",
        "pipelines.a = { from = 'stdin', to = { file = 'x', when = {} } } #! `when` needs",
        "pipelines.a = { from = 'stdin', to = { file = 'x', when.meta.m = [] } } #! `meta.m` has no",
        "pipelines.a.from = { file = 'x', count = 1 } #! only with `interval`",
        "pipelines.a = { from = 'stdin', errors-to = 'b' }
        pipelines.b = {}
        pipelines.c = { to = { pipeline = 'd' } } #! nothing can reach pipeline `c`
        pipelines.d = {} #! nothing reaches `c`, which feeds it",
    ] {
        assert_errors(&node(text));
    }
}

#[test]
fn a_run_and_a_reload_refuse_what_nothing_reaches() {
    let (sound, stray) =
        ("pipelines.a.from = 'stdin'", "pipelines.a.from = 'stdin'\n[pipelines.b]");
    let project = node(stray);
    project.run("").expect(2).logged("nothing can reach pipeline `b`");
    project.write("stagehost.toml", config(sound));
    let running = project.start();
    project.write("stagehost.toml", config(stray));
    project.call(&["reload"]).expect(2).logged("nothing can reach pipeline `b`");
    running.finish().expect(0);
}

#[test]
fn the_graph_is_drawn_escaped_and_without_secrets() {
    let project = node(
        r#"[pipelines.in]
        from = ['stdin', { interval = '1m', payload = 'hush' }]
        errors-to = 'end'
        to = [
            { pipeline = 'end', when = { kind = ['a"]|<b>', 'c*'], meta.site = '${SITE}' } },
            { url = 'http://127.0.0.1:9/hush', when.header.x-token = 'hush' },
        ]
        [pipelines.end]
        to = { file = "a\nb" }"#,
    );
    let check = |args: &[&str]| {
        let mut command = project.command(args);
        command.env("SITE", "hush");
        let out = Process::spawn(command).finish().expect(0).stdout();
        assert!(!out.contains("hush"), "{out}");
        let (before, hash) = out.split_once(":9/").unwrap();
        format!("{before}{}", &hash[hash.find([' ', '"']).unwrap()..])
    };
    let text = r#"
stdin
└─> in
    ├─> end [when kind = a"]|<b> or c* and meta.site = (hidden)]
    │   └─> file:a\nb
    ├─> url:http://127.0.0.1 [when header.x-token = (hidden)]
    └─> end [errors] (see above)
interval:1m
└─> in (see above)
"#;
    assert_eq!(check(&["check"]), format!("in (plain): notify\nend (plain): notify\n{text}"));
    let chart = r#"flowchart LR
  n0["in"]
  n1["end"]
  n2(["stdin"])
  n3(["interval:1m"])
  n4[("url:http://127.0.0.1")]
  n5[("file:a#92;nb")]
  n2 --> n0
  n3 --> n0
  n0 -->|"when kind = a#34;#93;#124;#60;b#62; or c#42; and meta.site = #40;hidden#41;"| n1
  n0 -->|"when header.x-token = #40;hidden#41;"| n4
  n0 -.->|"errors"| n1
  n1 --> n5
"#;
    assert_eq!(check(&["check", "--mermaid"]), chart);
}
