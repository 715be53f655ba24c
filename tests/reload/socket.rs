//! How commands find a node, and what its socket puts up with.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use super::*;
use crate::support::{PATIENCE, Signal};

#[track_caller]
fn assert_no_node(project: &Project) {
    for command in ["status", "reload"] {
        assert_eq!(project.call(&[command]).expect(1).logged("no node is running").stdout(), "");
    }
}

#[test]
fn the_socket_is_private_and_goes_with_its_node() {
    let project = Project::new(&config(ECHO));
    assert_no_node(&project);
    assert!(!project.path("data").exists());
    let node = project.start();
    let socket = project.path("data/socket");
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    project.run("").expect(1).logged("in use by another node");
    project.call(&["status"]).expect(0);
    node.stop().expect(0);
    assert!(!socket.exists());
    assert_no_node(&project);
}

#[test]
fn a_killed_node_is_no_obstacle_even_in_a_folder_with_a_long_path() {
    for data in ["data".into(), ["long"; 60].join("/")] {
        let project = Project::new(&config(&format!("data = '{data}'\n{ECHO}")));
        let node = project.start();
        node.signal(Signal::KILL);
        node.wait();
        assert!(project.path(&data).join("socket").exists());
        assert_no_node(&project);
        let _node = project.start();
        project.call(&["status"]).expect(0);
        project.reload();
    }
}

#[test]
fn the_node_is_found_while_its_config_is_broken() {
    let good = config(&format!("data = 'elsewhere'\n{UNWATCHED}{ECHO}"));
    let project = Project::new(&good);
    let _node = project.start();
    for (broken, error) in [
        (good.replace("'stdin'", "['stdin'"), "stagehost.toml:"),
        (good.replace("watch", "wacth"), "unknown key `wacth`"),
        (good.replace("'edge'", "'${STAGEHOST_UNSET}'"), "STAGEHOST_UNSET"),
    ] {
        project.write(CONFIG, broken);
        project.call(&["reload"]).expect(2).logged(error);
        project.call(&["status"]).expect(0).printed(error);
    }
    project.write(CONFIG, good.replace("'elsewhere'", "'else"));
    project.call(&["status"]).expect(2).logged("line 3").logged("--data");
    fs::remove_file(project.path(CONFIG)).unwrap();
    project.call(&["status"]).expect(2).logged("--data");
    project.call(&["status", "--data", "elsewhere"]).expect(0);
    project.call(&["reload", "--data", "elsewhere"]).expect(2).logged("cannot read");
}

#[test]
fn clients_that_are_wrong_endless_or_silent_do_not_keep_others_out() {
    let project = Project::new(&config(ECHO));
    let mut node = project.start();
    let connect = || {
        let client = UnixStream::connect(project.path("data/socket")).unwrap();
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        client
    };
    let (mut wrong, mut replies) = (connect(), String::new());
    wrong.write_all(b"\xff\n{\"command\":\"dance\"}\n{\"command\":\"status\"}\n").unwrap();
    wrong.shutdown(std::net::Shutdown::Write).unwrap();
    wrong.read_to_string(&mut replies).unwrap();
    let replies = json_lines(&replies);
    assert!(replies[0]["failed"].is_string());
    assert!(replies[1]["failed"].as_str().unwrap().contains("dance"));
    assert_eq!(replies[2]["answer"]["node"], "edge");

    assert!(connect().write_all(&vec![b' '; 16 << 20]).is_err(), "it read an endless line");

    // More than it serves at once.
    let mut silent: Vec<_> = (0..70).map(|_| connect()).collect();
    assert_eq!(through(&mut node, "a"), "a");
    assert_eq!(silent[0].read(&mut [0]).unwrap(), 0);
    project.call(&["status"]).expect(0);
}
