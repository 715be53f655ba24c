//! Stages in each language, built from source with its real toolchain.

mod building;
mod c_abi;
mod documents;
mod enrich;
mod suite;

/// The same tests for each language: its folder in `tests/conformance`, the file that its
/// conformance stage throws from, and its ready-made stages but for those in `documents`.
macro_rules! language {
    ($name:ident, $source:literal, [$($ready_made:ident),*]) => {
        mod $name {
            #[test]
            fn a_new_stage_builds_and_passes_its_cases() {
                super::suite::three_commands(stringify!($name));
            }

            #[test]
            fn it_conforms_and_lasts() {
                super::suite::conformance(stringify!($name), $source);
            }

            $(#[test]
            fn $ready_made() {
                super::suite::ready_made(stringify!($ready_made));
            })*
        }
    };
}

language!(rust, "lib.rs", [redact, threshold]);
language!(python, "stage.py", [deadband]);
language!(c, "stage.c", []);
language!(go, "main.go", []);
language!(javascript, "stage.js", []);

/// TypeScript has a template of its own, and shares the rest with JavaScript.
#[test]
fn a_new_typescript_stage_builds_and_passes_its_cases() {
    suite::three_commands("typescript");
}
