//! The NATS forms in `check` and `test`, which need no server.

use crate::commands::assert_errors;
use crate::support::Project;

#[test]
fn a_fault_in_a_broker_is_named_without_its_secret() {
    let project = Project::new(
        "node.name = 'n'
        [brokers]
        a = { url = 'nats://me:hunter2@127.0.0.1' } #! not in the URL
        b = { url = ['nats://127.0.0.1', 'mqtt://127.0.0.1'] } #! not the URL of a NATS server
        c = { url = ['nats://127.0.0.1', 'tls://127.0.0.1'] } #! or none is
        d = { url = 'nats://127.0.0.1', tls = {} } #! needs a `tls://` URL
        e = { url = 'nats://127.0.0.1', password = 'hunter2' } #! needs a `username`
        f = { url = 'nats://127.0.0.1', username = 'me', token = 'hunter2' } #! only one of
        g = { url = 'nats://127.0.0.1', credentials = 'none.creds' } #! cannot read
        h = { url = 'nats://127.0.0.1', credentials = 'bad.creds' } #! JWT and seed
        i = { url = 'nats://127.0.0.1', version = 5 } #! `version`
        j = { url = 'nats://127.0.0.1:1,nats://127.0.0.1:2' } #! as a list
        k = { url = 'nats://127.0.0.1/a' } #! no path
        [pipelines.p]
        from = 'stdin'",
    );
    project.write("bad.creds", "hunter2");
    assert_errors(&project);
    assert!(!project.call(&["check"]).log.contains("hunter2"));
}

#[test]
fn a_fault_in_an_input_or_a_destination_is_named() {
    assert_errors(&Project::new(
        "node.name = 'n'
        brokers.bus.url = 'nats://127.0.0.1:1'
        brokers.site.url = 'mqtt://127.0.0.1:1'
        [pipelines.p]
        from = [
            { nats = 'in.*' },
            { nats = 'deep.>' },
            { mqtt = 'in' },
            { nats = 'a..b' }, #! none may be empty
            { nats = 'a b' }, #! space
            { nats = 'a.b*' }, #! a whole token
            { nats = 'a.>.b' }, #! only be the last
            { nats = 'a', stream = 'a.b' }, #! a name in NATS
            { nats = 'a', ack-wait = '10ms' }, #! `ack-wait` is from
            { nats = 'a', skip-retained = true }, #! only with `mqtt`
            { mqtt = 'a', consumer = 'c' }, #! only with `nats`
            { nats = 'a', broker = 'site' }, #! does not speak NATS
            { mqtt = 'a', broker = 'bus' }, #! does not speak MQTT
        ]
        to = [
            { nats = 'in.{kind}.more' },
            { nats = 'in.{meta.path*}' },
            { nats = 'out.*' }, #! wildcards
            { nats = 'out.{kind}.' }, #! none may be empty
            { nats = 'out', qos = 1 }, #! only with `mqtt`
            { nats = 'in.{kind}' }, #! loop for ever
            { nats = 'deep.{meta.path*}' }, #! loop for ever
            { nats = '{meta.nats.subject*}' }, #! loop for ever
        ]",
    ));
}

#[test]
fn check_and_test_show_the_subjects() {
    let project = Project::new(
        "node.name = 'n'
        brokers.bus.url = 'nats://127.0.0.1:1'
        pipelines.p = { from = { nats = 'in.>' }, to = { nats = 'out.{/device}' } }",
    );
    project.call(&["check"]).expect(0).printed("nats:bus:in.>").printed("nats:bus:out.{/device}");
    let case = "pipeline = 'p'\n[[case]]\nname = 'sent'\njson = { device = 'a' }\nexpect.sent = [{ to = 'nats:out.a' }]";
    project.write("cases.toml", case);
    project.call(&["test", "cases.toml"]).expect(0);
}
