//! `mqtts://`, with a private authority and client certificates.

use super::*;
use crate::support::Authority;

in_both_versions!(messages_pass_both_ways_with_a_certificate_and_a_password);

const CA: &str = "tls.ca = 'ca.pem'";
const IDENTITY: &str = "tls = { ca = 'ca.pem', cert = 'node.pem', key = 'node.key' }";
/// `edge`, with the password `right`.
const USERS: &str = "edge:$7$101$4mMkFodTNC9PB2hS$ckDEqgEC9wpBW+mMMWCe7wS9bW6MsZXeA4qUKGyK5\
    ln2ZiN3R8HCjCi6I75k5FNJcRVS9gDFS7orEf6RdegFjg==\n";

/// Its second port is for TLS, and wants a certificate from `authority`. `rest` is for that port.
fn broker_of(authority: &Authority, (cert, key): (String, String), rest: &str) -> Mosquitto {
    let config = format!(
        "listener {{second-port}} 127.0.0.1\ncafile {{folder}}/ca\ncertfile {{folder}}/cert\n\
         keyfile {{folder}}/key\nrequire_certificate true\n{rest}"
    );
    let files = [("ca", &*authority.pem()), ("cert", &cert), ("key", &key), ("users", USERS)];
    Mosquitto::with_files(&config, &files)
}

fn secure_url(broker: &Mosquitto) -> String {
    format!("mqtts://127.0.0.1:{}", broker.second_port())
}

fn config_for(url: &str, settings: &str, pipeline: &str) -> String {
    format!("node.name = 'node'\n[brokers.site]\nurl = '{url}'\n{settings}\n{pipeline}")
}

fn messages_pass_both_ways_with_a_certificate_and_a_password(version: &str) {
    let authority = Authority::new("site");
    let broker = broker_of(&authority, authority.issue("broker"), "password_file {folder}/users");
    let settings =
        format!("version = '{version}'\nusername = 'edge'\npassword = 'right'\n{IDENTITY}");
    let pipeline = r#"
        [pipelines.p]
        from = { mqtt = "in" }
        to = [{ mqtt = "out/0", qos = 0 }, { mqtt = "out/2", qos = 2 }]
    "#;
    let project = Project::new(&config_for(&secure_url(&broker), &settings, pipeline));
    authority.equip(&project, "node");
    let (node, outs) = (project.start(), ["out/0", "out/2"].map(|topic| broker.subscribe(topic)));
    let mut sent = numbers(500);
    broker.publish_lines("in", lines(&sent));
    // Far more than TLS buffers, and last, so that no later message pushes it out.
    sent.push(numbers(100_000).concat());
    broker.publish("in", &sent[500]);
    assert!(outs.iter().all(|out| out.texts(501) == sent));
    node.stop().expect(0);
    assert_eq!(broker.log().matches("u'edge'").count(), 3, "{}", broker.log());
}

#[test]
fn a_fault_of_either_certificate_ends_the_run_and_is_named() {
    let (authority, other) = (Authority::new("site"), Authority::new("other"));
    let broker = broker_of(&authority, authority.issue("broker"), "");
    let project = Project::empty();
    other.equip(&project, "node");
    project.write("ca.pem", authority.pem());
    project.write("other.pem", other.pem());
    for (settings, why) in [
        ("", "is not trusted: its TLS certificate is from an unknown authority"),
        ("tls.ca = 'other.pem'", "unknown authority"),
        (CA, "refused the TLS handshake: it wants a client certificate"),
        (IDENTITY, "does not know the authority that issued `tls.cert`"),
    ] {
        project.write("stagehost.toml", config_for(&secure_url(&broker), settings, PRINT));
        project.spawn().wait().expect(1).logged("broker `site` (mqtts://").logged(why);
    }
}

#[test]
fn a_certificate_for_another_name_or_time_is_not_trusted() {
    for (name, years, why) in [
        ("elsewhere.test", (2000, 4000), "untrusted: the host in `url` is not a subjectAltName"),
        ("127.0.0.1", (2000, 2001), "untrusted: its TLS certificate has expired"),
        ("127.0.0.1", (3999, 4000), "unreachable: its TLS certificate is not valid yet"),
    ] {
        let mut params = rcgen::CertificateParams::new([name.into()]).unwrap();
        params.not_before = rcgen::date_time_ymd(years.0, 1, 1);
        params.not_after = rcgen::date_time_ymd(years.1, 1, 1);
        let key = rcgen::KeyPair::generate().unwrap();
        let cert = params.self_signed(&key).unwrap().pem();
        let broker = broker_of(&Authority::new("site"), (cert.clone(), key.serialize_pem()), "");
        let project = Project::new(&config_for(&secure_url(&broker), CA, PRINT));
        project.write("ca.pem", cert);
        project.spawn().wait_for_log(why);
    }
}

#[test]
fn the_wrong_scheme_for_a_port_is_named() {
    let authority = Authority::new("site");
    let broker = broker_of(&authority, authority.issue("broker"), "");
    let plain = secure_url(&broker).replace("mqtts:", "mqtt:");
    for url in [&broker.url().replace("mqtt:", "mqtts:"), &plain] {
        Project::new(&config_for(url, "", PRINT)).spawn().wait_for_log("its port for TLS");
    }
    let project = Project::new(&config_for(&plain, CA, PRINT));
    authority.equip(&project, "node");
    project.call(&["check"]).expect(2).logged("`tls` needs an `mqtts://` URL");
}

#[test]
fn messages_wait_for_a_good_certificate_which_a_reload_takes_up() {
    let authority = Authority::new("site");
    let broker = broker_of(&authority, authority.issue("broker"), "");
    let pipeline = "[pipelines.p]\nfrom = 'stdin'\nto = { mqtt = 'out' }";
    let project = Project::new(&config_for(&secure_url(&broker), IDENTITY, pipeline));
    Authority::new("other").equip(&project, "node");
    let (mut node, out) = (project.start(), broker.subscribe("out"));
    node.send("one\ntwo\n");
    node.wait_for("both wait", || project.query("SELECT count(*) FROM outbox") == 2);
    node.wait_for("status says why", || project.status().to_string().contains("untrusted: "));
    authority.equip(&project, "node");
    project.reload();
    assert_eq!(out.texts(2), ["one", "two"]);
    node.finish().expect(0);
}
