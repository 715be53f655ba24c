use std::net::{TcpListener, TcpStream};

use super::{P, PRINTS, Served, TOKEN, config, serve};
use crate::support::sender::{Sender, address, head, post};
use crate::support::{Authority, Project, Signal};

#[test]
fn a_drain_answers_what_is_in_hand_and_waits_for_no_sender() {
    let stage = "stages = [{ name = 's', wasm = 'probe.wasm', deadline = '1h' }]";
    let rest = format!("timeout = '1h'\n{PRINTS}\n{stage}");
    let served = Served::start(Project::new(&format!("node.drain = '1h'\n{}", config(&rest))));
    let mut idle = Sender::connect(served.at);
    let mut unfinished = Sender::connect(served.at).begin(P, &[TOKEN], 1);
    let slow = r#"[["log", "warn", "in hand"], ["sleep", 1500], ["set-payload", "done"]]"#;
    let mut taken = Sender::connect(served.at);
    taken.send(head(P, &[TOKEN], slow.len()) + slow);
    served.node.wait_for_log("in hand");
    served.node.signal(Signal::TERM);
    assert_eq!(unfinished.answer().unwrap().verdict(), "503 draining");
    assert_eq!(taken.answer().unwrap().verdict(), "200 continue");
    assert!(idle.answer().is_none());
    assert_eq!(served.node.wait().expect(0).lines(), ["done"]);
}

#[test]
fn a_reload_changes_tokens_limits_routes_and_address_under_a_request() {
    let served = serve(&format!("timeout = '1h'\n{PRINTS}"));
    let mut in_hand = Sender::connect(served.at).begin(P, &[TOKEN], 3);
    let mut kept_open = Sender::connect(served.at);
    assert_eq!(kept_open.post(P, &[TOKEN], "first").unwrap().status, 200);

    served.project.edit("s3cret-word", "another");
    served
        .project
        .edit("[pipelines.p]", "max-body = '5B'\n[pipelines.q]\nfrom = 'http'\n[pipelines.p]");
    served.project.reload();
    let new = "authorization: Bearer another";
    assert_eq!(kept_open.post(P, &[TOKEN], "x").unwrap().status, 401);
    assert_eq!(post(served.at, "/pipelines/q", &[new], "x").status, 200);
    assert_eq!(post(served.at, P, &[new], "longer").status, 413);

    let other = TcpListener::bind("127.0.0.1:0").unwrap();
    let wanted = other.local_addr().unwrap();
    served.project.edit("127.0.0.1:0", &wanted.to_string());
    served.project.call(&["reload"]).expect(2).logged(&format!("cannot listen on {wanted}"));
    assert_eq!(post(served.at, P, &[new], "still").status, 200);
    let second = Project::new(&served.project.read("stagehost.toml"));
    let ended = second.run("").expect(1).logged(&format!("cannot listen on {wanted}"));
    assert!(!ended.log.contains(" ready"));

    drop(other);
    served.project.reload();
    assert_eq!(address(&served.project), wanted);
    assert_eq!(post(wanted, P, &[new], "moved").status, 200);
    assert!(TcpStream::connect(served.at).is_err());
    in_hand.send("old");
    assert_eq!(in_hand.answer().unwrap().status, 200);

    served.project.write("stagehost.toml", "node.name = 'core'\npipelines.p.from = 'stdin'");
    served.project.reload();
    assert!(served.project.status()["http"].is_null() && TcpStream::connect(wanted).is_err());
    assert_eq!(served.node.stop().expect(0).lines(), ["first", "still", "moved", "old"]);
}

#[test]
fn tls_takes_new_certificates_and_can_require_one_of_the_sender() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let tls = "tls = { cert = 'core.pem', key = 'core.key' }";
    let project = Project::new(&config(&format!("{tls}\n{PRINTS}")));
    old.equip(&project, "core");
    let served = Served::start(project);
    served.node.wait_for_log(&format!("listening on https://{}", served.at));
    let works = |trusted, own| {
        let answer = Sender::secure(served.at, trusted, own).post(P, &[TOKEN], "x");
        answer.is_some_and(|answer| answer.status == 200)
    };
    assert!(works(&old, None));
    assert!(Sender::connect(served.at).post(P, &[TOKEN], "plain").is_none());

    new.equip(&served.project, "core");
    served.project.reload();
    assert_eq!([works(&old, None), works(&new, None)], [false, true]);

    served.project.edit("tls = {", "tls = { ca = 'ca.pem',");
    served.project.reload();
    assert_eq!([None, Some(&old), Some(&new)].map(|own| works(&new, own)), [false, false, true]);
}
