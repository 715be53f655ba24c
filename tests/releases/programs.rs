//! Each release's program is compiled and run against today's library.

#![allow(clippy::all, deprecated, reason = "a released program is never edited")]

use std::fs;

use crate::support::repo;

// Included, so that rustfmt leaves them alone.
mod v0_1_0 {
    include!("0.1.0/library.rs");
}

#[test]
fn no_release_is_left_out() {
    let lists =
        [("tests/releases/programs.rs", "library.rs"), ("sdk/rust/tests/releases.rs", "sdk.rs")];
    for folder in super::folders() {
        for (list, program) in lists {
            let program = format!("{}/{program}\");", folder.file_name().unwrap().display());
            assert!(
                fs::read_to_string(repo(list)).unwrap().contains(&program),
                "{list}: {program}"
            );
        }
    }
}
