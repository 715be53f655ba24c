//! A ledger at its limit, and a full disk.

use super::*;

const PAUSED: &str = "inputs are paused until there is room";
const RESUMED: &str = "the ledger has room again";

/// Numbered, and of 10 kB each.
fn large(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{number:x<10000}")).collect()
}

#[test]
fn a_backlog_prunes_by_priority_then_pauses_its_input_until_it_has_left() {
    let (site, (mut far, out)) = (Mosquitto::with_config(LOG_PACKETS), stopped_broker());
    let from = |topic| format!("from = {{ mqtt = '{topic}', broker = 'site' }}");
    let mut rest = "max-ledger = '1MiB'\n".to_owned();
    for (name, priority) in [("vital", 0), ("normal", 1), ("chatter", 4)] {
        let input = from(name);
        rest +=
            &format!("[pipelines.{name}]\nbase = 'emit'\nstore.priority = {priority}\n{input}\n");
    }
    rest += &format!("[pipelines.failing]\n{}\nto.file = 'out/{{/missing}}'\n", from("failing"));
    rest += &format!("[pipelines.p]\n{}\nto = {{ mqtt = 'out', broker = 'far' }}\n", from("in"));
    let project = Project::new(&(config(&site, "5", &rest) + &broker_table("far", &far, "5")));
    let node = project.start();
    // The oldest are the most important, so age alone would prune the wrong ones.
    for (done, topic) in ["vital", "failing", "normal", "chatter"].into_iter().enumerate() {
        site.publish_lines(topic, lines(&large(15)));
        site.wait_for_log(ACKNOWLEDGED, 15 * (done + 1));
    }
    let kept = || {
        let stored = |priority| count(&project, &format!("messages WHERE priority = {priority}"));
        [stored(4), stored(1), stored(0), count(&project, "dead_letters")]
    };
    assert_eq!(kept(), [15; 4]);

    let sent = large(200);
    let mut next = 0;
    while kept()[0] == 15 {
        site.publish("in", &sent[next]);
        next += 1;
        site.wait_for_log(ACKNOWLEDGED, 60 + next);
    }
    assert_eq!(kept()[1..], [15; 3]);

    site.publish_lines("in", lines(&sent[next..]));
    node.wait_for_log("ledger_full: the ledger is at its `max-ledger`");
    node.wait_for_log(PAUSED);
    let acknowledged = site.log().matches(ACKNOWLEDGED).count() - 60;
    assert!((acknowledged..100).contains(&count(&project, "outbox")));
    assert_eq!(kept(), [0, 0, 15, 15]);

    far.restart();
    assert!(out.texts(200) == sent);
    site.wait_for_log(ACKNOWLEDGED, 260);
    node.stop().expect(0).logged(RESUMED);
    assert_eq!(kept(), [0, 0, 15, 15]);
}

/// A node that stores and prints what comes to `in`, and whose disk has just filled up with it.
#[cfg(target_os = "linux")]
fn on_a_full_disk(site: &Mosquitto) -> (Project, Process, Vec<String>) {
    let pipeline = format!("{}base = 'emit'\nstore.priority = 0", crate::mqtt::PRINT);
    let project = Project::new(&config(site, "3.1.1", &pipeline));
    let node = project.start();
    node.limit_file_size(Some(1 << 20));
    let sent = large(400);
    site.publish_lines("in", lines(&sent));
    node.wait_for_log("ledger_full: cannot write the ledger");
    node.wait_for_log(PAUSED);
    let acknowledged = site.log().matches(ACKNOWLEDGED).count();
    assert!((acknowledged..sent.len()).contains(&count(&project, "messages")));
    (project, node, sent)
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_pauses_inputs_until_there_is_room() {
    let site = Mosquitto::with_config(LOG_PACKETS);
    let (project, node, sent) = on_a_full_disk(&site);
    assert_eq!(project.status()["ready"], true);
    node.limit_file_size(None);
    site.wait_for_log(ACKNOWLEDGED, sent.len());
    assert!(node.stop().expect(0).logged(RESUMED).lines() == sent);
    assert_eq!([count(&project, "messages"), count(&project, "dead_letters")], [sent.len(), 0]);
    assert_eq!(count(&project, "pragma_integrity_check WHERE integrity_check != 'ok'"), 0);
}

#[cfg(target_os = "linux")]
#[test]
fn a_stop_on_a_full_disk_leaves_the_rest_with_the_broker() {
    let site = Mosquitto::with_config(LOG_PACKETS);
    let (project, node, sent) = on_a_full_disk(&site);
    node.stop().expect(0);
    let node = project.start();
    site.wait_for_log(ACKNOWLEDGED, sent.len());
    assert_eq!(node.stop().expect(0).lines().last(), sent.last());
    assert_eq!([count(&project, "messages"), count(&project, "dead_letters")], [sent.len(), 0]);
}
