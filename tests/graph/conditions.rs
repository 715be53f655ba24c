use super::*;
use crate::support::json_lines;

#[test]
fn each_destination_gets_what_its_condition_holds_for() {
    let text = "[pipelines.p]
        base = 'emit'
        from = 'stdin'
        transport = { file = 'sent', when.kind = 'alarm' }
        to = [
            { file = 'media', when.header.content-type = 'audio/*', name = 'audio' },
            { file = 'media', when.header.content-type = ['image/png', 'image/gif'] },
            { file = 'both', when = { kind = 'al*', meta.site = 'north' } },
            { file = 'all' },
        ]
        stages = [{ name = 's', wasm = 'probe.wasm', before = 'id', config.process = [
            ['if-payload', 'wav', [['set-header', 'content-type', 'audio/wav']]],
            ['if-payload', 'gif', [['set-header', 'content-type', 'image/gif']]],
            ['if-payload', 'txt', [['set-header', 'content-type', 'text/plain']]],
            ['if-payload', 'alarm', [['set-kind', 'alarm']]],
            ['if-payload', 'north', [['set-meta', 'site', 'north']]],
        ] }]";
    let (project, input) = (node(text), "wav\ngif\ntxt\nalarm\nnorth\nalarm north\n");
    let mut running = project.start();
    running.send(input);
    running.wait_for("all have ended", || project.outcomes().len() == 6);
    assert_eq!(project.read("all"), input);
    assert_eq!(project.read("both"), "alarm north\n");
    assert_eq!(project.read("media"), "wav\ngif\n");
    assert_eq!(json_lines(&project.read("sent")).len(), 2);

    project.write("stagehost.toml", config(&text.replace("'al*'", "'p'")));
    project.reload();
    running.send(input);
    running.finish().expect(0);
    assert_eq!(project.read("both"), "alarm north\nnorth\n");
}
