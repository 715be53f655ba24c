use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};
use std::sync::Barrier;

use super::*;

#[test]
fn the_folder_and_all_in_it_are_private() {
    let home = TempDir::new().unwrap();
    let folder = DataFolder::open(&home.path().join("a/data")).unwrap();
    folder.key().unwrap();
    let _ledger = open(folder.path()).unwrap();
    assert_eq!(mode(folder.path()), 0o700);
    let files = fs::read_dir(folder.path()).unwrap().map(Result::unwrap);
    let mut files: Vec<_> = files.map(|file| (file.file_name(), mode(file.path()))).collect();
    files.sort();
    let names = ["key", "ledger.db", "ledger.db-shm", "ledger.db-wal", "lock"];
    assert_eq!(files, names.map(|name| (name.into(), 0o600)));
}

#[test]
fn an_open_folder_is_tightened_unless_others_may_use_it() {
    for (before, has_file, after) in
        [(0o755, false, 0o700), (0o755, true, 0o755), (0o1777, false, 0o1777)]
    {
        let home = TempDir::new().unwrap();
        if has_file {
            fs::write(home.path().join("theirs"), "").unwrap();
        }
        fs::set_permissions(&home, fs::Permissions::from_mode(before)).unwrap();
        DataFolder::open(home.path()).unwrap();
        assert_eq!(mode(&home), after);
    }
}

#[test]
fn a_file_in_the_folders_place_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let error = refusal(DataFolder::open(file.path()));
    assert!(error.contains("a file has that name"), "{error}");
}

#[test]
fn racing_callers_get_one_key_while_a_node_runs() {
    let rig = Rig::new();
    let key = || DataFolder::open(rig.home.path()).unwrap().key().unwrap().public();
    let start = Barrier::new(8);
    let racer = || {
        start.wait();
        key()
    };
    let keys = std::thread::scope(|threads| {
        [(); 8].map(|()| threads.spawn(racer)).map(|thread| thread.join().unwrap())
    });
    assert_eq!(keys, [key(); 8]);
    assert_ne!(key(), DataFolder::open(Rig::new().home.path()).unwrap().key().unwrap().public());
}

#[test]
fn a_damaged_key_is_neither_shown_nor_replaced() {
    let home = TempDir::new().unwrap();
    let (folder, path) = (DataFolder::open(home.path()).unwrap(), home.path().join("key"));
    for damaged in [&b""[..], b"c2VjcmV0", b"\xff\xfe"] {
        fs::write(&path, damaged).unwrap();
        let error = refusal(folder.key());
        assert!(error.contains("is damaged") && !error.contains("c2VjcmV0"), "{error}");
        assert_eq!(fs::read(&path).unwrap(), damaged);
    }
}

/// The node is this same test, run in a process of its own.
#[test]
fn a_second_node_is_refused_until_the_first_is_killed() {
    const FOLDER: &str = "STAGEHOST_TEST_HOLD_FOLDER";
    if let Some(folder) = std::env::var_os(FOLDER) {
        let ledger = open(folder.as_ref()).unwrap();
        ledger.set_note("last", Some("words")).unwrap();
        println!("holding");
        std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
        return;
    }
    let home = TempDir::new().unwrap();
    let mut node = Command::new(std::env::current_exe().unwrap())
        .args(["a_second_node_is_refused_until_the_first_is_killed", "--nocapture"])
        .env(FOLDER, home.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(node.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("holding")));

    let error = refusal(open(home.path()));
    assert!(error.contains(&format!("in use by another node (process {})", node.id())), "{error}");

    node.kill().unwrap();
    node.wait().unwrap();
    assert_eq!(open(home.path()).unwrap().note("last").unwrap().as_deref(), Some("words"));
}

#[test]
fn a_temporary_ledger_works_and_leaves_nothing() {
    let ledger = Ledger::temporary(Arc::default()).unwrap();
    let folder = ledger.path.parent().unwrap().to_owned();
    let space = ledger.state_space("p", "s").unwrap();
    let writes = vec![set(space, "k", "v")];
    ledger.commit("p", &Changes { writes, ..Changes::default() }).unwrap();
    let mut reader = ledger.reader();
    drop(ledger);
    assert_eq!(reader.get(space, b"k", 0).unwrap().unwrap(), "v");
    drop(reader);
    assert!(!folder.exists());
}
