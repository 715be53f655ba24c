//! Programs that are kept, in memory and on disk.

use std::fs::{self, File};
use std::time::UNIX_EPOCH;

use super::super::Loader;
use super::super::cache::{MAX_BYTES, MAX_ENTRIES};
use super::*;
use crate::pipeline::{Control, Halt};

/// The no-op stage, with a custom section that makes it another file.
fn version(number: u8) -> StageFile {
    StageFile::new([guest("noop"), vec![0, 3, 1, b'v', number]].concat())
}

#[test]
fn a_program_is_shared_while_a_stage_uses_it_and_freed_afterwards() {
    let mut loader = Loader::new(Arc::default(), None).unwrap();
    let program = loader.load(&version(1), Priority::Low).unwrap();
    let (stage, seen) = (harness(&program, json!({}), patient()), Arc::downgrade(&program.0));
    drop(program);
    let again = loader.load(&version(1), Priority::Low).unwrap();
    assert!(seen.ptr_eq(&Arc::downgrade(&again.0)));
    drop((stage, again));
    assert_eq!(seen.strong_count(), 0);
}

#[test]
fn a_halted_node_does_not_wait_for_the_compiler() {
    let control = Arc::<Control>::default();
    control.halt(Halt::Cancelled);
    let mut loader = Loader::new(control, None).unwrap();
    let error = loader.load(&StageFile::new(guest("probe")), Priority::Low).err();
    assert_eq!(error, Some(LoadError::Stopped));
}

#[test]
fn the_cache_is_bounded_and_keeps_what_is_in_use() {
    let folder = tempfile::tempdir().unwrap();
    let entries = || fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
    let mut loader = Loader::new(Arc::default(), Some(folder.path().into())).unwrap();
    let _running = loader.load(&version(1), Priority::Normal).unwrap();
    let in_use = entries().next().unwrap();
    File::open(&in_use).unwrap().set_modified(UNIX_EPOCH).unwrap();

    let old = |number: usize| folder.path().join(format!("{number:064x}-0"));
    for number in 1..=MAX_ENTRIES + 10 {
        let time = UNIX_EPOCH + Duration::from_secs(number as u64);
        File::create(old(number)).unwrap().set_modified(time).unwrap();
    }
    File::create(old(0)).unwrap().set_len(MAX_BYTES).unwrap();
    let notes = folder.path().join("notes.txt");
    File::create(&notes).unwrap().set_modified(UNIX_EPOCH).unwrap();

    loader.load(&version(2), Priority::Normal).unwrap();
    assert_eq!(entries().filter(|path| *path != notes).count(), MAX_ENTRIES);
    assert!(in_use.exists() && notes.exists() && old(13).exists());
    assert!(!old(0).exists() && !old(12).exists());
}
