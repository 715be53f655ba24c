use std::collections::HashSet;

use super::*;
use crate::ledger::writer::BATCH_ROWS;

#[test]
fn spaces_go_by_name_and_never_by_order() {
    let names: [fn(&Rig) -> Space; 8] = [
        |rig| rig.state_space("p", "s").unwrap(),
        |rig| rig.state_space("p", "t").unwrap(),
        |rig| rig.state_space("q", "s").unwrap(),
        |rig| rig.shared_state_space("s").unwrap(),
        |rig| rig.content_key_space("p", "s").unwrap(),
        |rig| rig.pin_space("p", "s").unwrap(),
        |rig| rig.stored_space("p", "s").unwrap(),
        |rig| rig.id_marks("p", "s", Duration::from_secs(1)).unwrap().space,
    ];
    let rig = Rig::new();
    let spaces = names.map(|name| name(&rig));
    assert_eq!(HashSet::from(spaces).len(), names.len());
    assert_eq!(names.map(|name| name(&rig)), spaces);
    rig.put([set(spaces[0], "k", "v")]);
    assert_eq!(rig.get(spaces[1], "k"), None);

    let rig = rig.reopen();
    assert!(!spaces.contains(&rig.state_space("a", "new").unwrap()));
    assert!(names.iter().zip(spaces).rev().all(|(name, space)| name(&rig) == space));
    assert_eq!(rig.get(spaces[0], "k").unwrap(), "v");
}

#[test]
fn the_last_write_wins_and_values_are_any_bytes() {
    let rig = Rig::new();
    let space = rig.state_space("p", "s").unwrap();
    let large: Vec<u8> = (0..3 << 20).map(|n: u32| (n % 251) as u8).collect();
    rig.put([set(space, "gone", "1"), until(START + 1, set(space, "twice", "1"))]);
    rig.put([
        set(space, "twice", "2"),
        delete(space, "back"),
        set(space, "gone", "2"),
        set(space, "", ""),
        set(space, "twice", "3"),
        set(space, "back", large.clone()),
        delete(space, "gone"),
    ]);
    rig.advance(1);
    assert_eq!(rig.get(space, "twice").unwrap(), "3");
    assert_eq!(rig.get(space, "").unwrap(), "");
    assert!(rig.get(space, "back").unwrap() == large);
    assert_eq!(rig.get(space, "gone"), None);
}

#[test]
fn a_key_is_absent_from_its_expiry_and_tidied_away() {
    let rig = Rig::new();
    let space = rig.content_key_space("p", "s").unwrap();
    let many = 2 * BATCH_ROWS + 1;
    rig.put((0..many).map(|n| until(START + SECOND, set(space, n.to_string(), ""))));
    rig.put([
        until(u64::MAX, set(space, "far", "")),
        until(START + SECOND + 1, set(space, "b", "")),
    ]);
    assert!(rig.reader().get(space, b"0", START + SECOND - 1).unwrap().is_some());
    rig.advance(1);
    assert_eq!(rig.get(space, "0"), None);
    rig.tidy().unwrap();
    assert_eq!(rig.count("keys"), 2);
    assert!(rig.get(space, "far").is_some() && rig.get(space, "b").is_some());
}

#[test]
fn keys_are_listed_by_prefix_in_pages() {
    let rig = Rig::new();
    let [space, next] = ["s", "t"].map(|stage| rig.state_space("p", stage).unwrap());
    rig.put([&b""[..], b"a", b"a/1", b"a/3", b"a/\xff", b"b"].map(|key| set(space, key, "v")));
    rig.put([until(START, set(space, "a/2", "v")), set(next, "c", "v")]);
    let list = |prefix: &[u8], after: Option<&[u8]>, limit| {
        let keys = rig.reader().keys(space, prefix, after, limit, START).unwrap();
        keys.iter().map(|key| key.escape_ascii().to_string()).collect::<Vec<_>>()
    };
    assert_eq!(list(b"", None, usize::MAX), ["", "a", "a/1", "a/3", "a/\\xff", "b"]);
    assert_eq!(list(b"a/", None, 2), ["a/1", "a/3"]);
    assert_eq!(list(b"a/", Some(b"a/1"), 9), ["a/3", "a/\\xff"]);
    assert_eq!(list(b"b", Some(b"a"), 9), ["b"]);
    assert!(list(b"a", Some(b"b"), 9).is_empty() && list(b"", None, 0).is_empty());
}

#[test]
fn a_reader_keeps_its_snapshot_until_released() {
    let rig = Rig::new();
    let space = rig.state_space("p", "s").unwrap();
    let mut reader = rig.reader();
    rig.put([set(space, "k", "1")]);
    assert_eq!(reader.get(space, b"k", START).unwrap().unwrap(), "1");
    rig.put([set(space, "k", "2")]);
    assert_eq!(reader.get(space, b"k", START).unwrap().unwrap(), "1");
    reader.release();
    assert_eq!(reader.get(space, b"k", START).unwrap().unwrap(), "2");
}

#[test]
fn one_message_is_kept_per_content_key_until_it_is_pruned() {
    let rig = Rig::new();
    let [space, other] = ["s", "t"].map(|stage| rig.stored_space("p", stage).unwrap());
    let keep = |key: &str, once| Keep {
        message: rig.message(vec![b'x'; 10_000]).with_content_key(key),
        priority: 4,
        once,
    };
    rig.put([set(space, "written", "")]);
    rig.keep([keep("é\0a", Some(space)), keep("é\0a", Some(space)), keep("free", None)]);
    rig.keep([keep("é\0a", Some(space)), keep("é\0a", Some(other)), keep("free", None)]);
    rig.keep([keep("", Some(space)), keep("", Some(space))]);
    assert_eq!(rig.count("messages"), 6);
    assert!(rig.get(space, "é\0a").is_some());
    assert!(["written", "free", "é\0b"].iter().all(|key| rig.get(space, key).is_none()));
    let keys = rig.reader().keys(space, b"", None, 9, START).unwrap();
    assert_eq!(keys.iter().map(|key| &key[..]).collect::<Vec<_>>(), ["é\0a".as_bytes()]);

    rig.make_room(ROOMY.0).unwrap();
    assert_eq!(rig.get(space, "é\0a"), None);
}
