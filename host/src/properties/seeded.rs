//! Runs a check on inputs that are the same each time.

use std::cell::Cell;

use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// `check` answers whether its input was accepted. A twentieth must be, or it shows too little.
#[track_caller]
pub(crate) fn holds_for<S: Strategy>(cases: u32, inputs: S, check: impl Fn(S::Value) -> bool) {
    let rng_seed = RngSeed::Fixed(2026);
    let config = Config { cases, rng_seed, failure_persistence: None, ..Config::default() };
    let accepted = Cell::new(0);
    let result = TestRunner::new(config).run(&inputs, |input| {
        accepted.set(accepted.get() + u32::from(check(input)));
        Ok(())
    });
    if let Err(error) = result {
        panic!("{error}");
    }
    assert!(accepted.get() >= cases / 20, "only {} of {cases} were accepted", accepted.get());
}

/// Up to `most` of these pieces, with `between` them.
pub(crate) fn joined(
    pieces: &'static [&'static str],
    between: &'static str,
    most: usize,
) -> impl Strategy<Value = String> + Clone {
    let pieces = proptest::collection::vec(proptest::sample::select(pieces), 1..=most);
    pieces.prop_map(move |pieces| pieces.join(between))
}
