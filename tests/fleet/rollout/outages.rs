//! A store that is away, or has lost the object.

use super::*;

#[test]
fn a_node_starts_on_its_copy_while_the_store_is_away_and_then_catches_up() {
    let mut nats = Nats::start();
    let project = project(&config(&nats, "", ""));
    publish(&project, "noop.wasm", &[]);
    let node = project.start();
    edition(&project, "had.wasm", 1);
    let had = publish(&project, "had.wasm", &[]);
    wait_until_running(&project, &node, &had);
    node.stop().expect(0);
    let missed = publish(&project, "probe.wasm", &[]);
    nats.stop();

    let mut node = project.start();
    node.wait_for_log(&format!("using the last version that this node had, {had}"));
    assert_eq!(through(&mut node, &script("a")), script("a"));
    assert_eq!(wait_for_state(&project, &node, "unreachable", "broker `bus`")["accepted"], had);
    project.reload();

    nats.restart(0);
    wait_until_running(&project, &node, &missed);
    assert_eq!(through(&mut node, &script("b")), "b new");

    // It also follows a server that it has lost and found again.
    nats.kill(0);
    wait_for_state(&project, &node, "unreachable", "");
    nats.restart(0);
    wait_until_running(&project, &node, &publish(&project, "noop.wasm", &[]));
}

#[test]
fn a_deleted_object_or_bucket_leaves_the_last_version_running() {
    let nats = Nats::start();
    let project = project(&config(&nats, "", ""));
    let had = publish(&project, "noop.wasm", &[]);
    let node = project.start();
    nats.with(async |js| {
        js.get_object_store("stagehost").await.unwrap().delete("s").await.unwrap()
    });
    wait_for_state(&project, &node, "missing", "no such object");
    node.stop().expect(0);

    nats.with(async |js| js.delete_object_store("stagehost").await.unwrap());
    let mut node = project.start();
    assert_eq!(wait_for_state(&project, &node, "missing", "no such object")["accepted"], had);
    assert_eq!(through(&mut node, "a"), "a");
    edition(&project, "next.wasm", 1);
    wait_until_running(&project, &node, &publish(&project, "next.wasm", &[]));
    node.stop().expect(0);

    assert!(project.path("data/mirror/bus+stagehost+s.wasm").exists());
    project.write(CONFIG, config(&nats, "", "").replace("nats:s", "noop.wasm"));
    project.run("").expect(0);
    assert_eq!(fs::read_dir(project.path("data/mirror")).unwrap().count(), 0);
}

#[test]
fn with_no_copy_a_node_waits_a_while_and_then_says_why_it_cannot_start() {
    let (mut away, empty) = (Nats::start(), Nats::start());
    away.stop();
    let projects = [&away, &empty].map(|nats| project(&config(nats, "", "")));
    let [cut_off, early] = projects.each_ref().map(Project::spawn);
    let why = "stage `s` of pipeline `p` will not load: nats:s: the node has no copy of it, and";
    cut_off.wait().expect(2).logged(why).logged("is unreachable");
    early.wait().expect(2).logged(why).logged("stagehost publish");
}

#[test]
fn a_cluster_rolls_out_after_the_loss_of_the_server_that_leads_the_bucket() {
    let mut nats = Nats::cluster();
    let project = project(&config(&nats, "", ""));
    publish(&project, "noop.wasm", &[]);
    let node = project.start();
    nats.kill(nats.leader("OBJ_stagehost"));
    let next = edition(&project, "next.wasm", 1);
    wait_until("another leads", || project.call(&["publish", "next.wasm"]).status == Some(0));
    wait_until_running(&project, &node, &next);
}
