//! Published versions that a node must not run.

use async_nats::jetstream::object_store::ObjectInfo;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;

use super::*;

#[test]
fn both_nodes_refuse_an_unsigned_or_broken_version_also_after_a_restart() {
    let nats = Nats::start();
    let desk = project("");
    edition(&desk, "unsigned.wasm", 1);
    edition(&desk, "mended.wasm", 2);
    let signing = ["sign", "--key", "key", "noop.wasm", "threshold.wasm", "mended.wasm"];
    let trust = format!("publishers = ['{}']", desk.call(&signing).expect(0).lines()[0]);
    let text = config(&nats, &trust, "");
    desk.write(CONFIG, &text);
    let good = publish(&desk, "noop.wasm", &[]);
    let projects = [project(&text), project(&text)];
    let mut nodes = projects.each_ref().map(Project::start);

    // `threshold` needs settings, which the entry lacks.
    for (file, words) in [("threshold.wasm", "in `init`"), ("unsigned.wasm", "it is unsigned")] {
        desk.call(&["publish", file]).expect(2).logged(words).logged("nothing was published");
        let bad = publish(&desk, file, &["--force"]);
        for (project, node) in projects.iter().zip(&mut nodes) {
            let stored = wait_for_state(project, node, "refused", words);
            assert_eq!([&stored["accepted"], &stored["published"]], [&good[..], &bad[..]]);
            node.wait_for_log(&format!("refused, and {good} stays"));
            assert_eq!(through(node, "a"), "a");
        }
    }
    projects[0].call(&["status"]).expect(0).printed("nats:s: refused").printed("it is unsigned");
    projects[0].call(&["check"]).expect(2).logged("nats:s: it is unsigned");

    // Other changes still load, in the very pipeline.
    projects[0].write(CONFIG, text.replace("'stdout'", "['stdout', { file = 'copy' }]"));
    projects[0].reload();
    through(&mut nodes[0], "b");
    wait_until("the new destination is used", || projects[0].read("copy") == "b\n");
    let ends = nodes.map(|node| node.stop().expect(0));
    assert_eq!(ends[0].log.matches("stays: it is unsigned").count(), 1, "{}", ends[0].log);

    let mut nodes = projects.each_ref().map(Project::start);
    for (project, node) in projects.iter().zip(&mut nodes) {
        wait_for_state(project, node, "refused", "it is unsigned");
        assert_eq!(stage(project, "s")["sha256"], good);
        assert_eq!(through(node, "c"), "c");
    }
    project(&text).call(&["run"]).expect(2).logged("nats:s: it is unsigned");

    let mended = publish(&desk, "mended.wasm", &[]);
    for (project, node) in projects.iter().zip(&nodes) {
        wait_until_running(project, node, &mended);
        wait_for_state(project, node, "current", "");
    }
}

#[test]
fn a_version_and_its_pin_may_come_in_either_order() {
    let nats = Nats::start();
    let project = project("");
    let [a, b, c] = [("a", 1), ("b", 2), ("c", 3)].map(|(file, n)| edition(&project, file, n));
    let pin = |hash| project.write(CONFIG, config(&nats, "", &format!("sha256 = '{hash}'")));
    pin(&a);
    publish(&project, "a", &[]);
    let node = project.start();

    project.call(&["publish", "b"]).expect(2).logged("`sha256` pins");
    publish(&project, "b", &["--force"]);
    wait_for_state(&project, &node, "refused", "`sha256` pins");
    pin(&b);
    wait_until_running(&project, &node, &b);

    pin(&c);
    node.wait_for_log("reload refused");
    publish(&project, "c", &[]);
    wait_until_running(&project, &node, &c);
}

#[test]
fn the_copy_must_pass_the_same_checks() {
    let mut nats = Nats::start();
    let project = project(&config(&nats, "", ""));
    publish(&project, "noop.wasm", &[]);
    project.run("").expect(0);
    nats.stop();
    let key = project.call(&["sign", "--key", "key"]).expect(0).lines().remove(0);
    project.write(CONFIG, config(&nats, &format!("publishers = ['{key}']"), ""));
    project.run("").expect(2).logged("it is unsigned").logged("last version that this node had");
}

#[test]
fn an_object_that_is_not_what_the_store_lists_is_refused() {
    let nats = Nats::start();
    let project = project(&config(&nats, "", ""));
    let good = publish(&project, "noop.wasm", &[]);
    let mut node = project.start();
    let listed = nats
        .with(async |js| js.get_object_store("stagehost").await.unwrap().info("s").await.unwrap());
    let digest = Some(format!("SHA-256={}", URL_SAFE.encode([7; 32])));
    let other = ObjectInfo { digest, ..listed };
    let faults = [
        (other.clone(), "do not have the SHA-256"),
        (ObjectInfo { size: 1 << 40, ..other.clone() }, "the most that a stage may be"),
        (ObjectInfo { size: other.size + 1, ..other.clone() }, "do not add up"),
        (ObjectInfo { digest: None, ..other.clone() }, "has no SHA-256"),
        (ObjectInfo { size: 1, ..other.clone() }, "do not add up"),
    ];
    let subject = format!("$O.stagehost.M.{}", URL_SAFE.encode("s"));
    let faults = faults.map(|(listing, words)| (serde_json::to_vec(&listing).unwrap(), words));
    for (listing, words) in faults.into_iter().chain([(b"{".to_vec(), "is damaged")]) {
        nats.publish_all(&subject, [listing]);
        wait_for_state(&project, &node, "refused", words);
    }
    publish(&project, CONFIG, &["--force"]);
    wait_for_state(&project, &node, "refused", "not WebAssembly");
    assert_eq!(stage(&project, "s")["sha256"], good);
    assert_eq!(through(&mut node, "a"), "a");
}
