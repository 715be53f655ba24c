use super::*;
use crate::message::{Standing, State, Trace};
use crate::pipeline::Note;

#[test]
fn a_full_disk_loses_lineage_and_neither_the_commit_nor_the_end() {
    let rig = Rig::new();
    let trace = Trace::begin(&mut rig.message("x"), 1, "p".into(), "input", Some(u64::MAX >> 2));
    rig.apply(Changes { lineage: vec![Note::UnderWay(trace.clone())], ..Changes::default() });

    let mut way = trace.open.lock().as_ref().unwrap().way.clone();
    way.standing = Standing { detail: Some("x".repeat(1 << 20).into()), ..State::Completed.into() };
    rig.read(|db| db.pragma_update(None, "max_page_count", 64)).unwrap();
    let (lineage, waiting) = (vec![Note::Ended(trace, way.into())], vec![rig.copy("a", "x")]);
    rig.apply(Changes { lineage, waiting, ..Changes::default() });
    assert_eq!(rig.count("outbox"), 1);
    assert_eq!(rig.count("lineage_trips WHERE state = 'pending'"), 1);

    rig.tidy().unwrap();
    assert_eq!(rig.count("lineage_trips WHERE state = 'completed'"), 1);
    assert_eq!(rig.count("lineage_trees WHERE partial"), 1);
}
