use super::*;
use crate::ledger::writer::BATCH_ROWS;
use crate::message::Stored;
use crate::pipeline::Finished;

fn hold(rig: &Rig, pipeline: &str, waiting: impl IntoIterator<Item = Waiting>) {
    let waiting = waiting.into_iter().collect();
    rig.commit(pipeline, &Changes { waiting, ..Changes::default() }).unwrap();
}

fn finish(rig: &Rig, rows: &[(i64, bool)]) -> Vec<bool> {
    let finished = rows.iter().map(|&(row, failed)| Finished { row, failed }).collect();
    rig.apply(Changes { finished, ..Changes::default() })
}

fn payloads(rig: &Rig, destination: &str, count: usize, bytes: usize) -> Vec<String> {
    let rows = rig.oldest("p", destination, count, bytes).unwrap();
    rows.iter().map(|row| String::from_utf8_lossy(row.message.payload()).trim().into()).collect()
}

/// Three copies of one message, and their rows.
fn family(rig: &Rig, counted: bool) -> [i64; 3] {
    let copies = ["a", "b", "c"].map(|destination| rig.copy(destination, "x"));
    let rows = copies.each_ref().map(|copy| copy.row);
    hold(rig, "p", copies.map(|copy| Waiting { family: Some(rows[0]), counted, ..copy }));
    rows
}

#[test]
fn a_row_comes_back_whole_after_a_restart() {
    let rig = Rig::new();
    let mut copy = Waiting { family: Some(1), counted: true, ..rig.copy("a", [0, 0x80, 0xFF]) };
    copy.message = copy.message.with_meta("priority", "2").with_header("h", "v");
    copy.message.stamp(&"node".into(), u64::MAX);
    hold(&rig, "p", [copy.clone()]);
    rig.apply(Changes { attempted: vec![(copy.row, u32::MAX)], ..Changes::default() });

    let rig = rig.reopen();
    let [back] = &rig.oldest("p", "a", 9, usize::MAX).unwrap()[..] else { panic!("one row") };
    assert_eq!((back.row, back.family, back.counted), (copy.row, Some(1), true));
    assert_eq!((&*back.stage, &*back.destination, back.attempts), ("notify", "a", u32::MAX));
    assert_eq!(back.message.to_envelope(), copy.message.to_envelope());
    assert_eq!(back.message.meta("priority"), Some("2"));
    assert!(rig.next_row() > copy.row);
}

#[test]
fn rows_leave_in_order_per_destination_within_both_bounds() {
    let rig = Rig::new();
    let [one, two, three] = [1, 2, 3].map(|n| rig.copy("a", format!("{n:1000}")));
    let first = one.row;
    hold(&rig, "p", [three, rig.copy("b", "other"), one, two]);
    hold(&rig, "q", [rig.copy("a", "elsewhere")]);
    assert_eq!(rig.backlog("p", "a").unwrap(), 3);
    assert_eq!(payloads(&rig, "a", 9, usize::MAX), ["1", "2", "3"]);
    assert_eq!(payloads(&rig, "a", 2, usize::MAX), ["1", "2"]);
    assert_eq!(payloads(&rig, "a", 9, 2000), ["1", "2"]);
    assert_eq!(payloads(&rig, "a", 9, 0), ["1"]);
    assert_eq!(finish(&rig, &[(first, false), (first, false)]), [true, false]);
    assert_eq!(payloads(&rig, "a", 9, usize::MAX), ["2", "3"]);
}

#[test]
fn the_first_failure_or_else_the_last_copy_decides() {
    let rig = Rig::new();
    let [a, b, c] = family(&rig, false);
    assert_eq!(finish(&rig, &[(a, false), (c, false), (b, false)]), [false, false, true]);

    let [a, b, c] = family(&rig, true);
    assert_eq!(finish(&rig, &[(a, true), (b, false), (c, false)]), [false; 3]);

    let [a, b, c] = family(&rig, false);
    assert_eq!(finish(&rig, &[(a, true)]), [true]);
    let rig = rig.reopen();
    assert_eq!(finish(&rig, &[(b, true), (c, false)]), [false; 2]);
}

#[test]
fn a_damaged_row_becomes_a_dead_letter_and_the_rest_go_on() {
    let rig = Rig::new();
    hold(&rig, "p", (1..=5).map(|n| rig.copy("a", n.to_string())));
    let damage = "UPDATE outbox SET envelope = x'00ff' WHERE number = 1;
                  UPDATE outbox SET local = CAST(x'ff' AS TEXT) WHERE number = 2;
                  UPDATE outbox SET attempts = -1 WHERE number = 4";
    rig.outside().execute_batch(damage).unwrap();
    assert_eq!(payloads(&rig, "a", 2, usize::MAX), ["3"]);
    assert_eq!(rig.backlog("p", "a").unwrap(), 2);
    assert_eq!(rig.count("dead_letters WHERE destination = 'a' AND detail LIKE '%damaged%'"), 3);
    assert_eq!(rig.column::<Vec<u8>>("SELECT envelope FROM dead_letters")[0], [0, 0xFF]);
}

#[test]
fn rows_of_removed_destinations_become_dead_letters_in_order() {
    let rig = Rig::new();
    let many: Vec<_> = (0..=BATCH_ROWS).map(|n| rig.copy("old", n.to_string())).collect();
    let ids: Vec<_> = many.iter().map(|copy| copy.message.id().0).collect();
    hold(&rig, "p", many);
    hold(&rig, "p", [rig.copy("kept", "x"), rig.copy("", "x")]);
    hold(&rig, "q", [rig.copy("kept", "x")]);

    let live = [("p".into(), "kept".into())];
    let moved = [("p", "", 1), ("p", "old", ids.len() as u64), ("q", "kept", 1)];
    let moved = moved.map(|(pipeline, name, count)| (pipeline.into(), name.into(), count));
    assert_eq!(rig.remove_destinations_except(&live, &mut |_| ()).unwrap(), moved);
    assert_eq!(rig.remove_destinations_except(&live, &mut |_| ()).unwrap(), []);
    assert_eq!((rig.count("outbox"), rig.backlog("p", "kept").unwrap()), (1, 1));
    assert_eq!(rig.dead_letters_after(0).unwrap(), ids.len() as u64 + 2);
    let letters = "SELECT id FROM dead_letters
                   WHERE destination = 'old' AND stage = 'notify' AND reason = 'unreachable'
                     AND detail = 'the destination `old` was removed from the config'
                   ORDER BY number";
    assert!(rig.column::<[u8; 16]>(letters) == ids);
}

#[test]
fn dead_letters_keep_their_message_and_strangers_are_counted_apart() {
    let rig = Rig::new();
    let own = rig.letter("own", false);
    let id = own.message.id();
    let dead_letters = vec![own, rig.letter([b'x'; 5000], true), rig.letter("y", true)];
    rig.apply(Changes { dead_letters, ..Changes::default() });

    let rig = rig.reopen();
    assert_eq!(rig.dead_letters_after(0).unwrap(), 3);
    let (count, bytes) = rig.strangers("p").unwrap();
    assert!(count == 2 && (5000..6000).contains(&bytes), "{count}, {bytes}");
    assert_eq!(rig.strangers("q").unwrap(), (0, 0));
    let columns = "SELECT concat_ws(' ', pipeline, stage, destination, reason, detail, kind, time,
                       lower(hex(id))) FROM dead_letters";
    assert_eq!(
        rig.column::<String>(columns)[0],
        format!("p parse stage_error broken note {START} {id}")
    );
    let stored = Stored {
        envelope: rig.column("SELECT envelope FROM dead_letters").remove(0),
        local: rig.column("SELECT local FROM dead_letters").remove(0),
    };
    assert_eq!(stored.restore().unwrap().payload(), b"own");
}
