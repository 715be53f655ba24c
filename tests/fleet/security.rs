//! Logins, permissions and TLS with a NATS server.

use async_nats::ConnectOptions;

use super::bus::*;
use crate::support::nats::Nats;
use crate::support::{Authority, Process, Project};

/// Publishes each line to where `PRINT` reads.
const ECHO: &str = "[pipelines.q]\nfrom = 'stdin'\nto = { nats = 'in.a' }\n";

fn set(project: &Project, url: &str, settings: &str, pipelines: &str) {
    let config =
        format!("node.name = 'node'\n[brokers.bus]\nurl = '{url}'\n{settings}\n{pipelines}");
    project.write("stagehost.toml", config);
}

#[track_caller]
pub fn assert_works(project: &Project, url: &str, settings: &str) {
    set(project, url, settings, &format!("{PRINT}{ECHO}"));
    let mut node = project.start();
    node.send("hello\n");
    assert_eq!(node.lines(1), ["hello"]);
    let status = project.status().to_string();
    assert!(!(node.stop().expect(0).log + &status).contains("hunter"));
}

#[track_caller]
pub fn assert_refused(project: &Project, url: &str, settings: &str, why: &str) {
    set(project, url, settings, PRINT);
    let mut command = project.command(&["run"]);
    command.env("STAGEHOST_LOG", "trace");
    let ended = Process::spawn(command).wait().expect(1).logged(why);
    assert!(!ended.log.contains("hunter"), "{}", ended.log);
}

#[test]
fn a_password_is_checked_and_never_shown() {
    let nats = Nats::with_config("authorization { user: edge, password: hunter2 }");
    let (project, url) = (Project::empty(), nats.url());
    assert_refused(&project, &url, "", "refused the login");
    assert_refused(&project, &url, "username = 'edge'\npassword = 'hunter3'", "refused the login");
    assert_works(&project, &url, "username = 'edge'\npassword = 'hunter2'");
}

#[test]
fn a_token_is_checked_and_never_shown() {
    let nats = Nats::with_config("authorization { token: hunter2 }");
    let (project, url) = (Project::empty(), nats.url());
    assert_refused(&project, &url, "token = 'hunter3'", "refused the login");
    assert_works(&project, &url, "token = 'hunter2'");
}

#[test]
fn a_missing_permission_is_named() {
    let nats = Nats::with_config(
        r#"authorization { users: [
            { user: admin, password: p }
            { user: maker, password: p, permissions: { publish: { deny: "$JS.API.CONSUMER.DURABLE.>" } } }
            { user: puller, password: p, permissions: { publish: { deny: "$JS.API.CONSUMER.MSG.>" } } }
            { user: deaf, password: p, permissions: { subscribe: { deny: ">" } } }
            { user: sender, password: p, permissions: { publish: { deny: "in.closed" } } }
        ] }"#,
    )
    .login(|| ConnectOptions::with_user_and_password("admin".into(), "p".into()));
    nats.add_stream("IN", &["in.>"]);
    let (project, url) = (Project::empty(), nats.url());
    let login = |user: &str| format!("username = '{user}'\npassword = 'p'");
    for (user, why) in [
        ("maker", "no permission to publish to `$JS.API.CONSUMER.DURABLE.CREATE.IN."),
        ("puller", "no permission to publish to `$JS.API.CONSUMER.MSG.NEXT.IN."),
        ("deaf", "no permission to subscribe to `_INBOX.>`"),
    ] {
        assert_refused(&project, &url, &login(user), why);
    }
    set(&project, &url, &login("sender"), &ECHO.replace("in.a", "in.{/to}"));
    project.run(["open", "closed", "open"].map(|to| format!("{{\"to\": \"{to}\"}}\n")).concat());
    assert_eq!(project.reasons(), ["continue", "rejected", "continue"]);
    assert_eq!(nats.count("IN"), 2);
}

#[test]
fn tls_checks_both_certificates() {
    let (authority, other) = (Authority::new("site"), Authority::new("other"));
    let (cert, key) = authority.issue("server");
    let nats = Nats::with_files(
        r#"tls { cert_file: "{folder}/cert", key_file: "{folder}/key", ca_file: "{folder}/ca", verify: true, timeout: 30 }"#,
        &[("ca", &authority.pem()), ("cert", &cert), ("key", &key)],
    );
    let (project, url) = (Project::empty(), format!("tls://127.0.0.1:{}", nats.port()));
    let identity = "tls = { ca = 'ca.pem', cert = 'node.pem', key = 'node.key' }";
    other.equip(&project, "node");
    assert_refused(&project, &url, identity, "is from an unknown authority");
    authority.equip(&project, "node");
    assert_refused(&project, &url, "tls.ca = 'ca.pem'", "refused the TLS handshake");
    assert_works(&project, &url.replace("tls", "natss"), identity);
}

#[test]
fn a_tls_url_never_falls_back_to_plain_text() {
    let nats = Nats::start();
    let project = Project::empty();
    set(&project, &nats.url().replace("nats", "tls"), "", PRINT);
    let node = project.spawn();
    node.wait_for_log("unreachable");
    assert!(!node.stop().log.contains("): connected"));
}
