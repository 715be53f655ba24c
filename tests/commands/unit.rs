//! The systemd unit. No service manager runs here, so its commands are run by hand, and what
//! they ask of the kernel is compared with what the unit allows.

use std::collections::BTreeSet;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{fs, process::Command};

use super::node;
use crate::support::mosquitto::Mosquitto;
use crate::support::{Ended, PATIENCE, Process, Project, Signal, repo};

/// The unit, with the built program and a project's folder in place of the installed ones.
fn unit(project: &Project) -> String {
    let unit = fs::read_to_string(repo("packaging/stagehost.service")).unwrap();
    let unit = unit.replace("/usr/local/bin/stagehost", env!("CARGO_BIN_EXE_stagehost"));
    unit.replace("/etc/stagehost/", project.path("").to_str().unwrap())
}

/// The value of each line that sets `key`.
fn values<'u>(unit: &'u str, key: &str) -> Vec<&'u str> {
    unit.lines().filter_map(|line| line.strip_prefix(key)?.strip_prefix('=')).collect()
}

fn analyze(args: &[&str]) -> Ended {
    let mut command = Command::new("systemd-analyze");
    command.args(args);
    Process::spawn(command).finish()
}

/// The system calls of a list that may name groups.
fn expand(list: &str) -> BTreeSet<String> {
    let calls = list.split_whitespace().flat_map(|name| {
        if !name.starts_with('@') {
            return BTreeSet::from([name.into()]);
        }
        let group = analyze(&["syscall-filter", name]).expect(0).stdout();
        let members = group.lines().skip(1).filter(|line| !line.contains('#'));
        members.flat_map(expand).collect()
    });
    calls.collect()
}

fn allowed_calls(unit: &str) -> BTreeSet<String> {
    let lists = values(unit, "SystemCallFilter").into_iter();
    lists.fold(BTreeSet::new(), |allowed, list| match list.strip_prefix('~') {
        Some(denied) => &allowed - &expand(denied),
        None => &allowed | &expand(list),
    })
}

#[track_caller]
fn assert_told_of_start(manager: &UnixDatagram) {
    let mut state = [0; 64];
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let length = manager.recv(&mut state).unwrap();
    assert_eq!(&state[..length], b"READY=1");
}

#[test]
fn systemd_finds_no_fault_in_it_and_little_exposed() {
    let project = Project::empty();
    let path = project.path("stagehost.service");
    let path = path.to_str().unwrap();
    // Most faults are only warnings, which leave the status at 0.
    let complains = |unit: &str| {
        project.write("stagehost.service", unit);
        let verified = analyze(&["verify", path]);
        (verified.status != Some(0) || verified.log.contains("stagehost")).then_some(verified.log)
    };
    assert!(complains(&unit(&project).replace("ProtectHome", "ProtectHouse")).is_some());
    assert_eq!(complains(&unit(&project)), None);
    // In tenths, on a scale to 10.
    analyze(&["security", "--offline=true", "--threshold=15", path]).expect(0);
}

#[test]
fn a_node_starts_reloads_and_stops_within_what_it_allows() {
    let broker = Mosquitto::start();
    let config = |min: u32| {
        format!(
            "node.name = 'edge'\nhttp.listen = '127.0.0.1:0'\nbrokers.b.url = 'mqtt://localhost:{}'\n\
             [pipelines.p]\nbase = 'emit'\nfrom = {{ mqtt = 'in' }}\nstore = {{}}\n\
             to = [{{ file = 'out/all' }}, 'stdout']\n[[pipelines.p.stages]]\nname = 's'\n\
             before = 'sign'\nwasm = 'threshold.wasm'\nconfig = {{ field = '', min = {min} }}",
            broker.port()
        )
    };
    let project = Project::new(&config(10));
    let unit = unit(&project);
    let manager = UnixDatagram::bind(project.path("notify")).unwrap();
    let traced = |key: &str| {
        let mut strace = Command::new("strace");
        // With -D the process that is started is the node, so signals go to it.
        strace
            .args(["-D", "-f", "-qq", "-e", "signal=none", "-A", "-o"])
            .arg(project.path("calls"));
        strace.args(values(&unit, key)[0].split(' ')).current_dir("/");
        strace.env("NOTIFY_SOCKET", project.path("notify"));
        Process::spawn(strace)
    };

    let node = traced("ExecStart");
    assert_told_of_start(&manager);
    traced("ExecReload").finish().expect(0);
    node.wait_for_log(" ready");
    broker.publish_lines("in", "5\n15\n");
    assert_eq!(node.lines(1), ["15"]);
    project.write("stagehost.toml", config(10) + "\nmisspelt = 1");
    traced("ExecReload").finish().expect(2).logged("misspelt");
    project.write("stagehost.toml", config(20));
    traced("ExecReload").finish().expect(0);
    broker.publish_lines("in", "16\n25\n");
    assert_eq!(node.lines(2), ["15", "25"]);
    node.signal(Signal::TERM);
    node.wait().expect(0).logged("2 continue, 2 drop, 0 fail");

    let trace = project.read("calls");
    let calls = trace.lines().filter_map(|line| line.split_whitespace().nth(1)?.split_once('('));
    let mut allowed = allowed_calls(&unit);
    assert!(!allowed.contains("mount") && !allowed.contains("setuid"));
    if rustix::process::geteuid().is_root() {
        // SQLite does this only for root, which the service is not.
        allowed.insert("fchown".into());
    }
    let families: Vec<_> = values(&unit, "RestrictAddressFamilies")[0].split(' ').collect();
    for (call, first) in calls.filter(|(call, _)| *call != "???") {
        assert!(allowed.contains(call), "the unit does not allow {call}");
        let family = first.trim_end_matches(',');
        assert!(call != "socket" || families.contains(&family), "the unit does not allow {family}");
    }
    assert!(trace.contains("socket(AF_INET") && trace.contains("socket(AF_UNIX"));
    assert!(trace.lines().any(|line| line.contains("mprotect(") && line.contains("PROT_EXEC")));
    assert_eq!(values(&unit, "MemoryDenyWriteExecute"), ["no"]);
}

#[test]
fn a_start_is_announced_without_the_broker_and_never_with_a_wrong_config() {
    let mut broker = Mosquitto::start();
    broker.stop();
    let project = node(&format!("from = {{ mqtt = 'in' }}\n[brokers.b]\nurl = '{}'", broker.url()));
    let name = project.path("notify").to_str().unwrap().to_owned();
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let start = || {
        let mut run = project.command(&["run"]);
        run.env("NOTIFY_SOCKET", format!("@{name}"));
        Process::spawn(run)
    };
    let running = start();
    assert_told_of_start(&manager);
    running.stop().expect(0);

    project.write("stagehost.toml", "node.nam = 'edge'");
    start().finish().expect(2);
    manager.set_nonblocking(true).unwrap();
    assert!(manager.recv(&mut [0; 64]).is_err());
}

#[test]
fn a_manager_that_is_gone_is_only_a_warning() {
    let project = node("from = 'stdin'");
    let mut run = project.command(&["run"]);
    run.env("NOTIFY_SOCKET", project.path("gone"));
    Process::spawn(run).finish().expect(0).logged("cannot reach the service manager");
}
