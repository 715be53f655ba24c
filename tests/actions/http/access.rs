//! Strangers, lockouts and proxies.

use super::{ADA, BOT, Served, WRONG, action, config, gist, header, serve};
use crate::support::Project;
use crate::support::sender::{Sender, head, post};

const REMOTE: &str = r#"[["meta", "http.remote"], ["set-payload", "$last"]]"#;

#[test]
fn a_stranger_learns_nothing_and_its_body_is_not_read() {
    let served = serve("");
    let real = served.invoke("shop.run", &[], "{}");
    assert_eq!(gist(&real), "401 failed unauthorized");
    assert_eq!(header(&real, "www-authenticate"), Some("bearer"));
    assert_eq!(served.invoke("shop.fun", &[WRONG], "{}").body.replace("fun", "run"), real.body);

    let mut sender = Sender::connect(served.at);
    sender.send(head("/invoke/shop.run", &[WRONG], 1 << 30));
    assert_eq!(sender.answer().unwrap().body, real.body);
    drop(sender);
    served.node.stop().expect(0);
    assert_eq!(served.project.reasons(), ["unauthorized"; 2]);
    assert_eq!(served.project.query("SELECT count(*) FROM invocations"), 0);
}

#[test]
fn a_rate_limit_before_auth_counts_strangers() {
    let moved = "rate-limit = { max = 1, window = '1h' }\nstages = [{ name = 'rate-limit', before = 'auth' }]";
    let served = serve(&(action("shop.rare") + moved));
    assert_eq!(gist(&served.invoke("shop.rare", &[], "")), "401 failed unauthorized");
    assert_eq!(gist(&served.invoke("shop.rare", &[], "")), "429 failed rate_limited");
}

#[test]
fn failures_on_any_route_lock_out_all_but_the_clients_known_at_that_address() {
    let served = serve(
        "failed-auth = { max = 3, window = '1h' }
        [pipelines]
        open.from.http.public = true
        shut.from = 'http'",
    );
    let to =
        |name: &str, headers: &[&str]| post(served.at, &format!("/pipelines/{name}"), headers, "x");
    assert_eq!(to("shut", &[ADA]).status, 200);
    assert_eq!([(); 5].map(|()| to("open", &[]).status), [200; 5]);
    assert_eq!((to("open", &[WRONG]).status, to("shut", &[]).status), (200, 401));
    assert_eq!(served.invoke("shop.run", &[WRONG], "").status, 401);

    // A reload forgets neither who has failed nor who is known.
    served
        .project
        .write("stagehost.toml", served.project.read("stagehost.toml") + "\nmore.from = 'http'");
    served.project.reload();
    for token in [WRONG, BOT] {
        assert_eq!(to("open", &[token]).status, 200);
        for answer in [
            to("shut", &[token]),
            served.get("/openapi.json", &[token]),
            served.invoke("shop.run", &[token], ""),
            served.invoke("shop.nothing", &[token], ""),
        ] {
            assert_eq!(
                (answer.status, answer.json()["reason"].as_str()),
                (429, Some("locked_out"))
            );
            assert!(header(&answer, "retry-after").unwrap().parse::<u64>().unwrap() > 3000);
        }
    }
    assert_eq!((to("open", &[]).status, served.invoke("shop.run", &[ADA], "").status), (200, 200));
    served.node.stop().expect(0).logged("locked out").logged("2 drop at auth: locked_out");
}

#[test]
fn twenty_failures_are_allowed_unless_the_limit_is_off() {
    for (rest, allowed) in [("", 20), ("failed-auth = 'none'", 25)] {
        let served = serve(rest);
        let statuses = (0..25).map(|_| served.invoke("shop.run", &[WRONG], "").status);
        assert_eq!(statuses.filter(|&status| status == 401).count(), allowed);
    }
}

#[test]
fn behind_a_proxy_each_address_or_ipv6_network_is_locked_out_alone() {
    let served = serve("proxies = '127.0.0.1'\nfailed-auth = { max = 1, window = '1h' }");
    let from = |address: &str, token| {
        served.invoke("shop.run", &[token, &format!("x-forwarded-for: {address}")], "").status
    };
    assert_eq!(["192.0.2.1", "2001:db8::1"].map(|address| from(address, WRONG)), [401; 2]);
    let addresses =
        ["192.0.2.1", "::ffff:192.0.2.1", "2001:db8::2:2", "192.0.2.2", "2001:db8:0:1::1"];
    assert_eq!(addresses.map(|address| from(address, ADA)), [429, 429, 429, 200, 200]);
}

#[test]
fn forwarded_headers_count_only_as_far_as_proxies_wrote_them() {
    let remote = |served: &Served, headers: &[&str]| {
        served.invoke("shop.run", &[&[ADA], headers].concat(), REMOTE).json()["result"].take()
    };
    let direct = serve("proxies = '10.0.0.0/8'");
    assert_eq!(remote(&direct, &["x-forwarded-for: 192.0.2.1"]), "127.0.0.1");

    let served = serve("proxies = ['10.0.0.0/8', '127.0.0.1']");
    let cases: [(&[&str], &str); 9] = [
        (&[], "127.0.0.1"),
        (&["x-forwarded-for: 192.0.2.9, 192.0.2.1:4711, 10.1.1.1"], "192.0.2.1"),
        (&["x-forwarded-for: 192.0.2.9", "x-forwarded-for: é, 192.0.2.1"], "192.0.2.1"),
        (&["x-forwarded-for: 192.0.2.9, unknown, 10.1.1.1"], "10.1.1.1"),
        (&["x-forwarded-for: 10.2.2.2, 10.1.1.1"], "10.2.2.2"),
        (&["forwarded: for=192.0.2.9", "x-forwarded-for: 192.0.2.1"], "192.0.2.1"),
        (&["forwarded: for=192.0.2.9, proto=https;For=192.0.2.1, for=10.1.1.1"], "192.0.2.1"),
        (&[r#"forwarded: for="x, for="[2001:db8::1]:4711""#], "2001:db8::1"),
        (&["forwarded: for=192.0.2.9, for=_hidden"], "127.0.0.1"),
    ];
    for (headers, expected) in cases {
        assert_eq!(remote(&served, headers), expected, "{headers:?}");
    }
}

#[test]
fn a_wrong_proxy_or_limit_is_an_error() {
    for (rest, error) in [
        ("proxies = ['10.0.0.0/33']", "`10.0.0.0/33` is not an IP address"),
        ("failed-auth.windwo = '1s'", "did you mean `window`?"),
    ] {
        Project::new(&config(rest)).call(&["check"]).expect(2).logged(error);
    }
}
