use super::project;
use crate::support::Process;

const KEY: &str = "iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w=";

#[test]
fn a_wrong_destination_is_explained_without_its_secrets() {
    let url = "url = 'https://127.0.0.1/7731?k=7731'";
    let mesh = format!("transport = 'mesh'\n[peers.core]\nkey = '{KEY}'");
    for (rest, why) in [
        ("to = { url = '127.0.0.1/7731' }".into(), "starts with `https://`"),
        ("to = 'https://127.0.0.1/${S}'".into(), "unknown value"),
        ("to = { url = 'http://u:${S}@127.0.0.1:x/7731' }".into(), "host or port"),
        ("to = { url = 'http://127.0.0.1{/port}/7731' }".into(), "cannot choose the host"),
        ("to = { url = 'http://127.0.0.1/{${S}}' }".into(), "that templates do not know"),
        ("to = { url = 'http://127.0.0.1/#7731' }".into(), "never sent"),
        ("to = { url = 'http://127.0.0.1/7731', tls = {} }".into(), "applies only"),
        ("to = { file = 'a', timeout = '1s' }".into(), "applies only with `url`"),
        (format!("to = {{ {url}, tls.ca = 'absent.pem' }}"), "cannot read"),
        (format!("to = {{ {url}, header = {{ x = '7731' }} }}"), "`headers`?"),
        (format!("to = {{ {url}, headers = 'x: ${{S}}' }}"), "a table of strings"),
        (format!("to = {{ {url}, headers = {{ x = \"7731\\n\" }} }}"), "a line break"),
        (format!("to = {{ {url}, headers = {{ Host = '7731' }} }}"), "cannot be set"),
        (format!("to = {{ {url}, headers = {{ x = '7731', X = 'b' }} }}"), "given twice"),
        (format!("to = {{ {url}, headers = {{\nx = '7731\n}} }}"), "string"),
        (format!("[pipelines.p.to]\n{url}\n[pipelines.p.to.headers]\nx = '${{U_}}7731'"), "`U_`"),
        (format!("to = [{{ {url} }}, {{ {url} }}]"), "its own `name`"),
        ("to = 'mesh'".into(), "write `transport = \"mesh\"`"),
        (format!("to-id = 'core'\n{mesh}"), "give `[peers.core]` a `url`"),
        (format!("to-id = 'cor'\n{mesh}"), "no peer `cor`; did you mean `core`?"),
    ] {
        let project = project("edge", &format!("[pipelines.p]\nbase = 'emit'\n{rest}"));
        let mut command = project.command(&["check"]);
        command.env("S", "7731");
        let log = Process::spawn(command).finish().expect(2).logged(why).log;
        assert!(!log.contains("7731"), "{log}");
    }
}
