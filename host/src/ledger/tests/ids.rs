use super::*;
use crate::ledger::IdMarks;
use crate::ledger::ids::PER_PRUNE;

fn marks(rig: &Rig, window: u64) -> IdMarks {
    rig.id_marks("p", "dedupe", Duration::from_secs(window)).unwrap()
}

fn key(time: u64, id: u128) -> Vec<u8> {
    [&time.to_be_bytes()[..], &id.to_be_bytes()].concat()
}

fn mark(marks: &IdMarks, time: u64, id: u128) -> Write {
    set(marks.space, key(time, id), "")
}

#[test]
fn marks_are_found_in_any_order_and_after_a_restart() {
    let rig = Rig::new();
    let ids = marks(&rig, 60);
    let mut early_reader = rig.reader();
    assert_eq!(early_reader.get(ids.space, &key(START, 1), START).unwrap(), None);
    let times: Vec<u64> = (0..100).map(|n| START + n * 37 % 100).chain([0, u64::MAX]).collect();
    rig.put(times.iter().map(|&time| mark(&ids, time, 1)));
    rig.put(times[..50].iter().map(|&time| mark(&ids, time, 1)));
    assert!(early_reader.get(ids.space, &key(START, 1), START).unwrap().is_some());
    drop(early_reader);

    let rig = rig.reopen();
    let ids = marks(&rig, 60);
    let mut reader = rig.reader();
    for time in times {
        assert!(reader.get(ids.space, &key(time, 1), START).unwrap().is_some());
        assert!(reader.get(ids.space, &key(time, 2), START).unwrap().is_none());
    }
    rig.put([delete(ids.space, key(START, 1))]);
    assert_eq!(rig.get(ids.space, key(START, 1)), None);
}

#[test]
fn tidy_prunes_all_below_the_horizon_and_nothing_else() {
    let rig = Rig::new();
    let ids = marks(&rig, 60);
    let other = rig.id_marks("q", "dedupe", Duration::from_secs(600)).unwrap();
    rig.put((0..=2 * PER_PRUNE as u64).map(|n| mark(&ids, START - 1 - n / 3, n.into())));
    rig.put([mark(&ids, START, 0), mark(&other, START - 1, 0)]);
    rig.advance(60);
    assert_eq!(ids.horizon(rig.clock.now()), START);
    rig.tidy().unwrap();
    assert_eq!(rig.count("ids"), 2);
    assert!(rig.get(ids.space, key(START, 0)).is_some());
    assert!(rig.get(other.space, key(START - 1, 0)).is_some());
}

#[test]
fn the_horizon_never_moves_back_over_a_pruned_mark() {
    let rig = Rig::new();
    let ids = marks(&rig, 60);
    rig.put([mark(&ids, START, 0)]);
    rig.advance(61);
    rig.tidy().unwrap();
    // One that was on its way to the ledger during the pruning.
    rig.put([mark(&ids, START - SECOND, 0)]);
    rig.tidy().unwrap();
    assert_eq!(rig.count("ids"), 0);

    assert_eq!(ids.horizon(START - 100 * SECOND), START + 1, "the clock stepped back");
    assert_eq!(marks(&rig, 6000).horizon(rig.clock.now()), START + 1, "the window grew");
    let rig = rig.reopen();
    assert_eq!(marks(&rig, 6000).horizon(rig.clock.now()), START + 1, "the node restarted");
}

#[test]
fn a_clock_that_leaps_ahead_and_returns_does_not_shut_out_new_messages() {
    let rig = Rig::new();
    let ids = marks(&rig, 60);
    rig.put([mark(&ids, START, 0)]);
    rig.advance(10 * 365 * 86_400);
    rig.tidy().unwrap();
    assert_eq!(ids.horizon(START + SECOND), START + 1);
}

#[test]
fn the_longest_window_in_use_decides() {
    let rig = Rig::new();
    let running = marks(&rig, 600);
    rig.put([mark(&running, START, 0)]);
    rig.advance(100);
    let left_after_tidy = |rig: &Rig| rig.tidy().map(|()| rig.count("ids")).unwrap();

    let refused = marks(&rig, 1);
    assert_eq!(left_after_tidy(&rig), 1);
    drop(refused);
    assert_eq!(left_after_tidy(&rig), 1);
    assert_eq!(running.horizon(rig.clock.now()), START - 500 * SECOND);
    drop(running);
    assert_eq!(left_after_tidy(&rig), 1);
    let _reloaded = marks(&rig, 60);
    drop(marks(&rig, 6000));
    assert_eq!(left_after_tidy(&rig), 0);
}

#[test]
fn a_mark_is_always_either_found_or_below_the_horizon() {
    let clock = Arc::new(Clock::paused(START));
    let ledger = Ledger::temporary(clock.clone()).unwrap();
    let ids = ledger.id_marks("p", "dedupe", Duration::from_secs(1)).unwrap();
    let times = (0..200).map(|n| START + n * SECOND);
    let writes = times.clone().map(|time| mark(&ids, time, 0)).collect();
    ledger.commit("p", &Changes { writes, ..Changes::default() }).unwrap();
    std::thread::scope(|threads| {
        let pruner = threads.spawn(|| {
            for _ in 0..202 {
                clock.advance(Duration::from_secs(1));
                ledger.tidy().unwrap();
            }
        });
        let mut reader = ledger.reader();
        for time in times {
            while reader.get(ids.space, &key(time, 0), 0).unwrap().is_some() {
                reader.release();
                if pruner.is_finished() {
                    assert_eq!(reader.get(ids.space, &key(time, 0), 0).unwrap(), None);
                }
            }
            assert!(time < ids.horizon(0));
        }
    });
}
