//! `dlq list`, `show` and `delete`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{BROKEN, alter, call, listed, multiply, node, picky, probe, rows};
use crate::support::Project;

#[test]
fn letters_are_chosen_by_number_id_and_filter() {
    let traps = probe("traps", "[['if-payload', 'worse', [['trap']]]]", "");
    let project = node("edge", &(probe("picky", BROKEN, "") + &traps));
    project.run("bad 1\nworse\ngood\nbad 2\n").expect(3).logged("`stagehost dlq list`");
    // The second is from 2001-09-09.
    alter(&project, "UPDATE dead_letters SET time = 1e18, pipeline = 'q' WHERE number = 2");
    let first = &rows(&project, "dlq list")[0];
    assert_eq!(first["id"], project.outcomes()[0]["id"]);
    assert_eq!(
        [&first["stage"], &first["reason"], &first["detail"]],
        ["picky", "stage_error", "no: bad 1"]
    );
    for (arguments, numbers) in [
        ("3 1", &[1, 3][..]),
        (&format!("3 {}", first["id"].as_str().unwrap()), &[1, 3]),
        ("--pipeline q", &[2]),
        ("--stage picky", &[1, 3]),
        ("--reason trap", &[2]),
        ("--reason trap --stage picky", &[]),
        ("--kind p*", &[1, 2, 3]),
        ("--kind q*", &[]),
        ("--since 2h", &[1, 3]),
        ("--until 2001-09-10", &[2]),
        ("--until 2001-09-09T01:46:40Z", &[]),
        ("--since 2001-09-09T01:46:40Z --until 1d", &[2]),
    ] {
        assert_eq!(listed(&project, arguments), numbers, "{arguments}");
    }
    call(&project, "dlq list --since soon").expect(2).logged("an age such as 2h");
    call(&project, "dlq show 9").expect(1).logged("no dead letter matches 9");

    call(&project, "dlq delete").expect(2).logged("`--all`");
    call(&project, "dlq replay").expect(2).logged("`--all`");
    call(&project, "dlq delete --reason trap").expect(0).printed("deleted 1 dead letter\n");
    let _running = project.start();
    call(&project, "dlq delete 2 3").expect(1).printed("deleted 1").logged("matches 2");
    assert_eq!(listed(&project, ""), [1]);
    assert_eq!(rows(&project, "dlq delete --all --json")[0]["deleted"], 1);
    assert_eq!(project.status()["dead_letters"], 0);
}

#[test]
fn a_letter_is_shown_whole_and_cannot_steer_the_terminal() {
    let (project, payload) = (picky(), "bad \x1b[2J\u{9b}2J\x7f é");
    project.run(format!("{payload}\n")).expect(3);
    for command in ["dlq list", "dlq show 1", "dlq show 1 --json"] {
        let text = call(&project, command).expect(0).printed("é").stdout();
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
    }
    call(&project, "dlq show 1").printed("stage: picky\n").printed("payload: bad \\u{1b}[2J");
    assert_eq!(rows(&project, "dlq show 1 --json")[0]["envelope"]["payload"], payload);
}

#[test]
fn a_stalled_list_holds_no_read_open_and_ends_quietly() {
    let project = picky();
    project.run("bad\n").expect(3);
    multiply(&project, 4999);
    assert_eq!(listed(&project, ""), Vec::from_iter(1..=5000));

    let mut list = project.command(&["dlq", "list"]);
    let mut list = list.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut pipe = BufReader::new(list.stdout.take().unwrap());
    pipe.read_line(&mut String::new()).unwrap();
    call(&project, "dlq delete 5000").expect(0);
    crate::support::wait_until("the log can start over", || {
        let ledger = rusqlite::Connection::open(project.path("data/ledger.db")).unwrap();
        ledger.query_one("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0)) == Ok(0)
    });
    drop(pipe);
    let ended = list.wait_with_output().unwrap();
    assert_eq!((ended.status.code(), &ended.stderr[..]), (Some(0), &b""[..]));
}

#[test]
fn reading_creates_nothing_and_says_what_it_cannot_read() {
    let files = |project: &Project| {
        let names =
            std::fs::read_dir(project.path("data")).unwrap().map(|it| it.unwrap().file_name());
        names.collect::<std::collections::BTreeSet<_>>()
    };
    let refused = |project: &Project, why| {
        for command in
            ["dlq list", "dlq replay --all", "dlq delete --all", "ledger", "ledger verify"]
        {
            call(project, command).expect(1).logged(why);
        }
    };
    let project = node("edge", "");
    refused(&project, "there is no data folder");
    assert!(!project.path("data").exists());
    project.key();
    refused(&project, "there is no ledger");
    assert_eq!(files(&project).len(), 1);

    project.run("").expect(0);
    std::fs::remove_file(project.path("data/key")).unwrap();
    let before = files(&project);
    call(&project, "ledger verify").expect(0);
    assert!(rows(&project, "dlq list -c gone.toml --data data").is_empty());
    assert_eq!(files(&project), before);
    alter(&project, "PRAGMA user_version = 99");
    refused(&project, "has version 99");
}
