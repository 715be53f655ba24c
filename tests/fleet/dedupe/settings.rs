//! What is checked without a server.

use std::io::ErrorKind;
use std::net::TcpListener;

use crate::support::Project;

fn node(brokers: &str, shared: &str) -> Project {
    Project::new(&format!(
        "node.name = 'core'\n{brokers}\n[pipelines.p]\nbase = 'receive'\nfrom = 'stdin'\n\
         to = 'stdout'\ndedupe.shared = {shared}\n"
    ))
}

#[test]
fn a_wrong_setting_is_explained() {
    let one = "brokers.a.url = 'nats://127.0.0.1:1'";
    let two = format!("{one}\nbrokers.b.url = 'nats://127.0.0.1:2'");
    for (brokers, shared, error) in [
        ("", "true", "there is no broker for NATS"),
        (&two, "true", "say which `broker`"),
        (one, "{ broker = 'c' }", "no broker `c`"),
        (one, "{ bucket = 'a.b' }", "cannot name a bucket"),
        (one, "{ lease = '10ms' }", "a lease is from"),
        (one, "{ leese = '10s' }", "`lease`"),
        (one, "'yes'", "true, false or a table"),
    ] {
        node(brokers, shared).call(&["check"]).expect(2).logged(error);
    }
    node(&two, "{ broker = 'b' }").call(&["check"]).expect(0);
}

#[test]
fn check_and_test_use_local_marks_and_connect_to_nothing() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let node =
        node(&format!("brokers.a.url = 'nats://{}'", listener.local_addr().unwrap()), "true");
    node.write(
        "cases.toml",
        "pipeline = 'p'\n[[case]]\nname = 'once'\nstep = [\n\
         { payload = 'a', expect = { verdict = 'continue' } },\n\
         { again = true, expect = { verdict = 'drop', stage = 'dedupe' } },\n]",
    );
    node.call(&["check"]).expect(0);
    node.call(&["test"]).expect(0);
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn workers_cannot_have_a_stage_of_their_own_before_shared_marks() {
    let with_stage = |place: &str| {
        let stage =
            format!("stages = [{{ name = 'own', wasm = 'probe.wasm', {place} = 'dedupe' }}]");
        node("brokers.a.url = 'nats://127.0.0.1:1'", &format!("true\nconcurrency = 2\n{stage}"))
    };
    with_stage("before").call(&["check"]).expect(2).logged("stage `own` cannot come before");
    with_stage("after").call(&["check"]).expect(0);
}
