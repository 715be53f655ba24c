use super::*;

#[test]
fn it_feeds_a_stage_and_ends_after_its_count() {
    let project = node(
        "[pipelines.p]
        from = { interval = '1ms', payload = 'beat', count = 3 }
        to = 'stdout'
        stages = [{ name = 's', wasm = 'probe.wasm', config.process = [
            ['count', 'n'], ['emit', '$payload $last'], ['drop', 'done'],
        ] }]",
    );
    assert_eq!(project.run("").expect(0).lines(), ["beat 1", "beat 2", "beat 3"]);
}

#[test]
fn a_slow_pipeline_builds_up_no_backlog() {
    let project = node(
        "[pipelines.p]
        from = { interval = '1ms' }
        to = 'stdout'
        stages = [{ name = 's', wasm = 'probe.wasm', config.process = [
            ['report'], ['emit', '$last'], ['sleep', 50], ['drop', 'done'],
        ] }]",
    );
    let running = project.start();
    running.lines(3);
    let reports = crate::support::json_lines(&running.stop().expect(0).stdout());
    let times: Vec<u64> = reports.iter().map(|it| it["timestamp"].as_u64().unwrap()).collect();
    assert!(times.windows(2).all(|pair| pair[1] - pair[0] >= 50_000_000), "{times:?}");
}

#[test]
fn a_reload_restarts_only_an_interval_that_has_changed() {
    let text = |payload, to| {
        format!(
            "pipelines.p = {{ from = ['stdin', {{ interval = '1h', payload = '{payload}' }}], to = {to} }}"
        )
    };
    let project = node(&text("a", "'stdout'"));
    let mut running = project.start();
    running.lines(1);
    project.write("stagehost.toml", config(&text("a", "['stdout', { file = 'x' }]")));
    project.reload();
    running.send("line\n");
    running.lines(2);
    project.write("stagehost.toml", config(&text("b", "'stdout'")));
    project.reload();
    running.lines(3);
    assert_eq!(running.stop().expect(0).lines(), ["a", "line", "b"]);
}
