use super::*;

const KIB: u64 = 1024;

/// Stores messages of 10 KiB.
fn store(rig: &Rig, priorities: impl IntoIterator<Item = u8>) {
    let message = || rig.message(vec![b'x'; 10 * KIB as usize]);
    rig.keep(priorities.into_iter().map(|priority| Keep {
        message: message(),
        priority,
        once: None,
    }));
}

fn in_use(rig: &Rig) -> u64 {
    let sql = "SELECT (page_count - freelist_count) * page_size
               FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
    rig.column::<i64>(sql)[0] as u64
}

fn fill_to_the_limit(rig: &Rig) {
    rig.set_limit(Size(in_use(rig)));
}

#[test]
fn room_is_the_limit_less_the_pages_in_use() {
    let rig = Rig::new();
    let space = rig.state_space("p", "s").unwrap();
    let empty = rig.make_room(1).unwrap();
    assert_eq!(empty, ROOMY.0 - in_use(&rig));
    rig.put([set(space, "k", vec![0; 1 << 20])]);
    let rig = rig.reopen();
    assert!(rig.make_room(1).unwrap() <= empty - (1 << 20));
    rig.put([delete(space, "k")]);
    assert_eq!(rig.make_room(u64::MAX).unwrap(), empty);
}

#[test]
fn expired_keys_go_before_any_message() {
    let rig = Rig::new();
    store(&rig, [4; 10]);
    rig.put([until(START, set(rig.state_space("p", "s").unwrap(), "k", vec![0; 100 << 10]))]);
    fill_to_the_limit(&rig);
    assert!(rig.make_room(50 * KIB).unwrap() >= 50 * KIB);
    assert_eq!((rig.count("keys"), rig.count("messages")), (0, 10));
}

#[test]
fn messages_go_by_priority_and_then_by_age() {
    let rig = Rig::new();
    store(&rig, (0..40).map(|n| n % 5));
    let rig = rig.reopen();
    let left = || rig.column::<i64>("SELECT number FROM messages ORDER BY priority DESC, number");
    let order = left();
    for _ in 0..6 {
        let before = left().len();
        fill_to_the_limit(&rig);
        assert!(rig.make_room(25 * KIB).unwrap() >= 25 * KIB);
        assert!((3..=5).contains(&(before - left().len())), "{before} to {}", left().len());
        assert!(order.ends_with(&left()));
    }
}

#[test]
fn nothing_else_is_ever_pruned() {
    let rig = Rig::new();
    let ids = rig.id_marks("p", "dedupe", Duration::from_secs(1)).unwrap();
    let state = rig.state_space("p", "s").unwrap();
    store(&rig, [0, 1, 2, 3, 4]);
    rig.apply(Changes {
        writes: vec![set(ids.space, [0; 24], ""), until(START + 1, set(state, "k", "v"))],
        waiting: vec![rig.copy("a", "x")],
        dead_letters: vec![rig.letter("x", true)],
        ..Changes::default()
    });
    fill_to_the_limit(&rig);
    let room = rig.make_room(u64::MAX).unwrap();
    assert!((40 * KIB..64 * KIB).contains(&room), "{room}");
    assert_eq!(rig.column::<u8>("SELECT priority FROM messages"), [0]);
    assert_eq!(["ids", "keys", "outbox", "dead_letters"].map(|table| rig.count(table)), [1; 4]);
}

#[test]
fn messages_stay_if_pruning_them_would_leave_no_room() {
    let fillers: [fn(&Rig); 2] = [
        |rig| store(rig, [0; 200]),
        |rig| rig.put([set(rig.state_space("p", "s").unwrap(), "k", vec![0; 2 << 20])]),
    ];
    for fill in fillers {
        let rig = Rig::new();
        store(&rig, [4; 20]);
        fill(&rig);
        let rig = rig.reopen();
        rig.set_limit(Size::mib(1));
        assert!(!rig.writes_to_disk(|| assert_eq!(rig.make_room(1).unwrap(), 0)));
        assert_eq!(rig.count("messages WHERE priority = 4"), 20);
    }
}

#[test]
fn a_limit_lowered_far_is_reached() {
    let rig = Rig::new();
    // Just over half a page each, so that they take nearly twice their bytes.
    let message = || rig.message(vec![b'x'; 2000]);
    rig.keep((0..3000).map(|_| Keep { message: message(), priority: 1, once: None }));
    rig.set_limit(Size::mib(1));
    assert!(rig.make_room(KIB).unwrap() >= KIB);
    assert!((900 * KIB..1024 * KIB).contains(&in_use(&rig)));
}

#[test]
fn a_full_ledger_prunes_seldom_and_its_file_stops_growing() {
    let rig = Rig::new();
    store(&rig, [2; 400]);
    fill_to_the_limit(&rig);
    let limit = in_use(&rig);
    let mut prunings = 0;
    for _ in 0..60 {
        let before = in_use(&rig);
        assert!(rig.make_room(16 * KIB).unwrap() >= 16 * KIB);
        prunings += u32::from(in_use(&rig) < before);
        store(&rig, [2]);
    }
    assert!((2..=6).contains(&prunings), "{prunings}");
    assert!(fs::metadata(rig.close().path().join(FILE)).unwrap().len() <= limit);
}

#[test]
fn room_that_another_process_makes_is_seen() {
    let rig = Rig::new();
    let dead_letters = vec![rig.letter(vec![b'x'; 100 << 10], false)];
    rig.apply(Changes { dead_letters, ..Changes::default() });
    fill_to_the_limit(&rig);
    assert_eq!(rig.make_room(1).unwrap(), 0);
    rig.outside().execute("DELETE FROM dead_letters", []).unwrap();
    assert!(rig.make_room(1).unwrap() > 90 * KIB);
}
