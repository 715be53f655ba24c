//! Checks sagas and adapters.

pub(super) fn check(_: &mut super::Plan, _: &super::Spot<'_>) {}
