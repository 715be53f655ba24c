use rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;

use super::*;
use crate::ledger::schema;

/// Answers why the ledger is refused.
fn refused_untouched(home: &TempDir) -> String {
    let before = fs::read(home.path().join(FILE)).unwrap();
    let error = refusal(open(home.path()));
    assert!(fs::read(home.path().join(FILE)).unwrap() == before, "the file was changed");
    error
}

#[test]
fn commits_go_to_a_log_and_wait_for_the_disk() {
    let rig = Rig::new().reopen();
    assert_eq!(rig.column::<String>("PRAGMA journal_mode"), ["wal"]);
    let full = 2;
    assert_eq!(
        rig.read(|db| db.query_one("PRAGMA synchronous", [], |r| r.get(0))).ok(),
        Some(full)
    );
}

#[test]
fn a_newer_ledger_is_refused_untouched_with_its_log() {
    let home = Rig::new().close();
    let newer = Connection::open(home.path().join(FILE)).unwrap();
    newer.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
    newer.pragma_update(None, "user_version", 99).unwrap();
    drop(newer);
    let error = refused_untouched(&home);
    assert!(error.contains("has version 99") && error.contains("run a newer"), "{error}");
}

#[test]
fn another_programs_database_is_refused_untouched() {
    for sql in ["CREATE TABLE theirs (a)", "PRAGMA application_id = 7; PRAGMA user_version = 1"] {
        let home = TempDir::new().unwrap();
        Connection::open(home.path().join(FILE)).unwrap().execute_batch(sql).unwrap();
        let error = refused_untouched(&home);
        assert!(error.contains("is not a stagehost ledger"), "{error}");
    }
}

#[test]
fn a_damaged_file_is_refused_untouched() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        |file| *file = b"some notes that have the wrong name".to_vec(),
        |file| file.truncate(file.len() / 2),
        |file| file[100..4096].fill(0xAA),
        |file| file[4096..].fill(0),
    ];
    for damage in damages {
        let home = Rig::new().close();
        let mut file = fs::read(home.path().join(FILE)).unwrap();
        damage(&mut file);
        fs::write(home.path().join(FILE), file).unwrap();
        let error = refused_untouched(&home);
        assert!(error.contains("is damaged") && error.contains("backup"), "{error}");
    }
}

#[test]
fn migrations_run_once_and_all_or_none() {
    let home = TempDir::new().unwrap();
    let open = |migrations: &[&str]| schema::open_with(&home.path().join(FILE), false, migrations);
    let (first, second) =
        ("CREATE TABLE t (n); INSERT INTO t VALUES (1)", "UPDATE t SET n = n + 1");
    let n = |db: Connection| db.query_one("SELECT n FROM t", [], |row| row.get::<_, i64>(0));
    assert_eq!(n(open(&[first]).unwrap()), Ok(1));
    assert!(refusal(open(&[first, second, "UPDATE missing SET n = 0"])).contains("missing"));
    assert_eq!(n(open(&[first]).unwrap()), Ok(1));
    assert_eq!(n(open(&[first, second]).unwrap()), Ok(2));
    assert_eq!(n(open(&[first, second]).unwrap()), Ok(2));
}

#[test]
fn stamps_resume_unless_the_saved_one_is_over_an_hour_ahead() {
    let rig = Rig::new();
    let last = rig.clock.stamp();
    rig.put([set(rig.state_space("p", "s").unwrap(), "k", "v")]);

    let rig = Rig::in_home(rig.close(), START - 3600 * SECOND);
    assert_eq!(rig.clock.stamp(), last + 1);
    let rig = Rig::in_home(rig.close(), START - 3601 * SECOND);
    assert_eq!(rig.clock.stamp(), START - 3601 * SECOND);
}

#[test]
fn the_node_id_and_notes_last() {
    let rig = Rig::new();
    let id = rig.node_id();
    assert_eq!(hex::decode(&id).unwrap().len(), 8);
    assert_ne!(id, Rig::new().node_id());
    for (name, value) in [("a", Some("1")), ("a", Some("2")), ("b", Some("3")), ("b", None)] {
        rig.set_note(name, value).unwrap();
    }
    let rig = rig.reopen();
    assert_eq!(rig.node_id(), id);
    assert_eq!([rig.note("a").unwrap(), rig.note("b").unwrap()], [Some("2".into()), None]);
}

#[test]
fn a_clean_stop_leaves_all_in_one_file() {
    let rig = Rig::new();
    let space = rig.state_space("p", "s").unwrap();
    rig.put([set(space, "k", "v")]);
    let mut reader = rig.reader();
    reader.get(space, b"k", START).unwrap();
    let (log, home) = (rig.log(), rig.close());
    drop(reader);
    assert!(!log.exists());
    assert_eq!(Rig::in_home(home, START).get(space, "k").unwrap(), "v");
}

#[test]
fn a_copy_made_while_the_node_runs_opens_as_a_ledger() {
    let (rig, home) = (Rig::new(), TempDir::new().unwrap());
    rig.set_note("a", Some("1")).unwrap();
    rig.outside().execute("VACUUM INTO ?1", [home.path().join(FILE).to_str()]).unwrap();
    assert_eq!(Rig::in_home(home, START).note("a").unwrap().as_deref(), Some("1"));
}
