use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::Value;

use super::*;
use crate::support::mosquitto::Mosquitto;
use crate::support::{json_lines, wait_until};

/// Each key's numbers rise, and all of `0..count` are there.
#[track_caller]
fn assert_in_order_by_key(lines: &[Value], count: u64) {
    let mut last = BTreeMap::new();
    for line in lines {
        let before = last.insert(line["key"].to_string(), line["n"].as_u64());
        assert!(before.flatten() < line["n"].as_u64(), "{line} came after {before:?}");
    }
    let mut numbers: Vec<_> = lines.iter().map(|line| line["n"].as_u64().unwrap()).collect();
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(0..count));
}

fn bump(cx: &mut Context<'_>, key: &str) -> usize {
    let count = cx.state_get(key).map_or(0, |it| String::from_utf8(it).unwrap().parse().unwrap());
    cx.state_set(key, (count + 1).to_string(), None);
    count
}

#[test]
fn keys_run_side_by_side_up_to_the_limit_and_one_key_never_does() {
    let project = Project::empty();
    project.write("in", keyed(600, 6));
    let mut builder = builder(
        &project,
        "pipelines.p = { from.file = 'in', to.file = 'out', concurrency = 4, order-by = '{/key}' }",
    );
    let (at_work, most) = (Seen::default(), Arc::<AtomicUsize>::default());
    let peak = most.clone();
    add(&mut builder, "p", move |cx| {
        let line: Value = serde_json::from_slice(cx.payload()).unwrap();
        let key = line["key"].to_string();
        let mut keys = at_work.lock();
        assert!(!keys.contains(&key));
        keys.push(key.clone());
        peak.fetch_max(keys.len(), SeqCst);
        drop(keys);
        wait_until("four are at work", || peak.load(SeqCst) >= 4);
        assert_eq!(bump(cx, &key), line["n"].as_u64().unwrap() as usize / 6);
        at_work.lock().retain(|other| *other != key);
        Verdict::Continue
    });
    assert_eq!(builder.start().unwrap().finish().wait().unwrap().counts.continued, 600);
    assert_eq!(most.load(SeqCst), 4);
    assert_in_order_by_key(&json_lines(&project.read("out")), 600);
}

#[test]
fn state_and_dedupe_stay_right_across_workers() {
    let project = node(
        "[pipelines.p]\nfrom = 'stdin'\nto = 'stdout'\nconcurrency = 4\nstages = [\n\
         { name = 'key', builtin = 'content-key', config = '{/key}' },\n\
         { name = 'once', builtin = 'dedupe', config = { by = 'content-key' } },\n\
         { name = 's', wasm = 'probe.wasm', config.process = [['count', 'all'], ['set-payload', '{\"key\":$last}']] }]",
    );
    let input: String = (0..600).map(|n| format!("{{\"key\":{}}}\n", n / 3)).collect();
    let passed = json_lines(&project.run(input).expect(0).stdout());
    let mut counts: Vec<_> = passed.iter().map(|it| it["key"].as_u64().unwrap()).collect();
    counts.sort_unstable();
    assert!(counts.iter().copied().eq(1..=200), "{counts:?}");
}

#[test]
fn messages_that_each_hold_the_others_key_do_not_wait_for_ever() {
    let project = Project::empty();
    project.write("in", "ab\nba\n");
    let mut builder = builder(
        &project,
        "pipelines.p = { from.file = 'in', concurrency = 2, retry.backoff = '1ms' }",
    );
    let begun = Arc::<AtomicUsize>::default();
    let counts = Seen::default();
    let seen = counts.clone();
    add(&mut builder, "p", move |cx| {
        let keys = text(cx);
        bump(cx, &keys[..1]);
        begun.fetch_add(1, SeqCst);
        wait_until("both hold one", || begun.load(SeqCst) >= 2);
        let count = bump(cx, &keys[1..]);
        cx.set_payload(count.to_string());
        Verdict::Continue
    });
    builder.on_outcome(move |outcome| seen.lock().push(text(outcome.message())));
    assert_eq!(builder.start().unwrap().finish().wait().unwrap().counts.continued, 2);
    assert_eq!(*counts.lock(), ["0", "1"]);
}

#[test]
fn order_by_key_holds_through_retries() {
    let project = Project::empty();
    project.write("in", keyed(400, 5));
    let mut builder = builder(
        &project,
        "pipelines.p = { from.file = 'in', to.file = 'out', concurrency = 3, order-by = '{/key}', retry.backoff = '1ms' }",
    );
    let failed = Seen::default();
    add(&mut builder, "p", move |cx| {
        let first_try = text(cx).ends_with("37}") && !failed.lock().contains(&text(cx));
        failed.lock().extend(first_try.then(|| text(cx)));
        if first_try { Verdict::fail("not yet") } else { Verdict::Continue }
    });
    builder.start().unwrap().finish().wait().unwrap();
    assert_in_order_by_key(&json_lines(&project.read("out")), 400);
}

#[test]
fn reloads_under_traffic_keep_each_keys_order_and_the_broker_gets_every_acknowledgement() {
    let broker = Mosquitto::start();
    let config = |concurrency| {
        format!(
            "node = {{ name = 'edge', watch = false }}\nbrokers.b.url = '{}'\n[pipelines.p]\nfrom.mqtt = 'in'\nto = 'stdout'\n\
         concurrency = {concurrency}\norder-by = '{{/key}}'\n\
         stages = [{{ name = 's', wasm = 'probe.wasm', config.process = [['if-payload', '7}}', [['sleep', 10]]]] }}]",
            broker.url()
        )
    };
    let project = Project::new(&config(3));
    let node = project.start();
    broker.publish_lines("in", keyed(1500, 7));
    for (concurrency, lines) in [(2, 200), (1, 400), (5, 600)] {
        node.lines(lines);
        project.write("stagehost.toml", config(concurrency));
        project.reload();
    }
    node.lines(1500);
    assert_in_order_by_key(&json_lines(&node.stop().expect(0).stdout()), 1500);
    let node = project.start();
    broker.publish("in", "last");
    assert_eq!(node.lines(1), ["last"]);
}

#[test]
fn a_native_stage_that_cannot_be_copied_is_named() {
    let project = Project::empty();
    let mut builder = builder(&project, "pipelines.p.concurrency = 2");
    builder
        .pipeline("p")
        .unwrap()
        .insert_before("notify", "s", |_: &mut Context<'_>| Verdict::Continue)
        .unwrap();
    assert!(builder.start().err().unwrap().to_string().contains("wrap it in `Replicated`"));
}
