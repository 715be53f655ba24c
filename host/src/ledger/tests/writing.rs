use super::*;
use crate::ledger::writer::MAX_LOG;
use crate::pipeline::Finished;

fn limit_pages(rig: &Rig, pages: u32) {
    rig.read(|db| db.pragma_update(None, "max_page_count", pages)).unwrap();
}

#[test]
fn nothing_to_write_touches_no_disk() {
    let rig = Rig::new();
    let running = rig.id_marks("p", "dedupe", Duration::from_secs(60)).unwrap();
    rig.put([set(running.space, START.to_be_bytes().repeat(3), "")]);
    rig.set_note("a", Some("1")).unwrap();
    let wrote = rig.writes_to_disk(|| {
        rig.advance(1);
        rig.clock.stamp();
        let state = rig.state_space("new", "s").unwrap();
        let _ids = rig.id_marks("new", "dedupe", Duration::from_secs(1)).unwrap();
        rig.make_room(1).unwrap();
        rig.put([]);
        rig.put([delete(state, "absent"), set(rig.stored_space("new", "s").unwrap(), "k", "")]);
        rig.get(state, "k");
        rig.set_note("a", Some("1")).unwrap();
        rig.remove_destinations_except(&[], &mut |_| ()).unwrap();
        rig.tidy().unwrap();
    });
    assert!(!wrote);
    rig.advance(60);
    assert!(rig.writes_to_disk(|| rig.tidy().unwrap()));
}

#[test]
fn a_full_disk_takes_nothing_of_a_commit_and_the_ledger_recovers() {
    let rig = Rig::new();
    let first = rig.copy("a", "x");
    let finished = vec![Finished { row: first.row, failed: false }];
    rig.apply(Changes { waiting: vec![first], ..Changes::default() });
    let state = rig.state_space("p", "s").unwrap();
    let ids = rig.id_marks("p", "dedupe", Duration::from_secs(1)).unwrap();
    let changes = Changes {
        invocations: Vec::new(),
        lineage: Vec::new(),
        gossip: Vec::new(),
        revived: Vec::new(),
        writes: vec![set(state, "k", "v"), set(ids.space, [1; 24], "")],
        keeps: vec![Keep { message: rig.message("x"), priority: 1, once: None }],
        dead_letters: vec![rig.letter("x", false)],
        waiting: vec![rig.copy("b", vec![b'x'; 1 << 20])],
        attempted: Vec::new(),
        finished,
    };
    let tables = ["keys", "ids", "messages", "dead_letters", "outbox WHERE destination = 'b'"];
    let room = rig.make_room(1).unwrap();

    limit_pages(&rig, 64);
    for _ in 0..2 {
        let error = refusal(rig.commit("p", &changes));
        assert!(error.contains("the disk is full"), "{error}");
        assert_eq!(tables.map(|table| rig.count(table)), [0; 5]);
        assert_eq!(rig.get(ids.space, [1; 24]), None);
        assert_eq!((rig.backlog("p", "a").unwrap(), rig.make_room(1).unwrap()), (1, room));
    }

    limit_pages(&rig, 1 << 20);
    assert_eq!(rig.commit("p", &changes).unwrap(), [true]);
    assert_eq!(tables.map(|table| rig.count(table)), [1; 5]);
    let rig = rig.reopen();
    rig.state_space("p", "first").unwrap();
    assert_eq!(rig.get(rig.state_space("p", "s").unwrap(), "k").unwrap(), "v");
}

#[test]
fn an_error_that_leaves_the_transaction_open_is_rolled_back() {
    let rig = Rig::new();
    let (state, copy) = (rig.state_space("p", "s").unwrap(), rig.copy("a", "x"));
    let (writes, waiting) = (vec![set(state, "lost", "")], vec![copy.clone(), copy]);
    assert!(rig.commit("p", &Changes { writes, waiting, ..Changes::default() }).is_err());
    rig.outside().execute("INSERT INTO notes VALUES ('not', 'locked')", []).unwrap();
    rig.put([set(state, "kept", "")]);
    assert_eq!(rig.column::<Vec<u8>>("SELECT key FROM keys"), [b"kept"]);
    assert_eq!(rig.count("outbox"), 0);
}

#[test]
fn the_log_stays_bounded_under_a_reader_that_never_lets_go() {
    const VALUE: usize = 2 << 20;
    let rig = Rig::new();
    let space = rig.state_space("p", "s").unwrap();
    let mut reader = rig.reader();
    rig.put([set(space, "k", "v")]);
    for round in 0..20 {
        assert_eq!(reader.get(space, b"k", START).unwrap().unwrap(), "v");
        rig.put([set(space, "large", vec![round; VALUE])]);
        let log = fs::metadata(rig.log()).unwrap().len();
        assert!(log < MAX_LOG + 2 * VALUE as u64, "{log} bytes in round {round}");
    }
}

#[test]
fn pipelines_commit_side_by_side() {
    let rig = Rig::new();
    std::thread::scope(|threads| {
        for pipeline in ["a", "b", "c", "d"] {
            let rig = &rig;
            threads.spawn(move || {
                let (space, mut reader) = (rig.state_space(pipeline, "s").unwrap(), rig.reader());
                for n in 0..20 {
                    let (writes, waiting) = (vec![set(space, "n", [n])], vec![rig.copy("to", [n])]);
                    rig.commit(pipeline, &Changes { writes, waiting, ..Changes::default() })
                        .unwrap();
                    reader.release();
                    assert_eq!(reader.get(space, b"n", START).unwrap().unwrap()[..], [n]);
                }
                assert_eq!(rig.backlog(pipeline, "to").unwrap(), 20);
            });
        }
    });
}
