//! `cost`: prices the invocation. The ledger sums that for each client and action.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, fallible};
use crate::pipeline::Verdict;
use crate::settings::{Off, ShortOr};

pub(crate) type Settings = ShortOr<Off, Cost>;

/// Prices, in a currency of your choice. All are 0 by default.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default, rename_all = "kebab-case")]
pub(crate) struct Cost {
    /// For each invocation that completes.
    price: Price,
    /// For each 1,000,000,000 of fuel.
    fuel_price: Price,
    /// For each second in its stages.
    time_price: Price,
}

/// An amount, to six decimal places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "f64")]
struct Price(
    /// In millionths, so that sums are exact.
    u64,
);

impl TryFrom<f64> for Price {
    type Error = &'static str;

    fn try_from(amount: f64) -> Result<Self, Self::Error> {
        let millionths = (amount * 1e6).round();
        match (0.0..=1e9).contains(&amount)
            && (amount * 1e6 - millionths).abs() <= 1e-9 * millionths
        {
            true => Ok(Self(millionths as u64)),
            false => Err("a price is from 0 to 1,000,000,000, with at most six decimal places"),
        }
    }
}

impl Cost {
    fn of(&self, completed: bool, fuel: u64, nanos: u64) -> u64 {
        const BILLION: u128 = 1_000_000_000;
        let used = u128::from(self.fuel_price.0) * u128::from(fuel)
            + u128::from(self.time_price.0) * u128::from(nanos);
        let fixed = if completed { self.price.0 } else { 0 };
        u64::try_from((used + BILLION / 2) / BILLION).unwrap_or(u64::MAX).saturating_add(fixed)
    }
}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self::Long(Cost::default()))
    }

    fn build(&self, _: &mut dyn Site) -> Built {
        let Self::Long(cost) = self.clone() else { return Ok(None) };
        fallible(move |cx| {
            let underway = cx.underway()?;
            underway.count_time();
            let (applied, facts) = (underway.record.result.is_some(), &mut underway.record.facts);
            facts.price = Some(cost.of(applied, facts.fuel, facts.nanos));
            Ok(Verdict::Continue)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn use_is_always_charged_and_the_price_only_for_what_completes() {
        let cost: Cost = toml::from_str("price = 0.07\nfuel-price = 2\ntime-price = 0.5").unwrap();
        assert_eq!(cost.of(true, 500_000_000, 2_000_000), 70_000 + 1_000_000 + 1000);
        assert_eq!(cost.of(false, 500_000_000, 0), 1_000_000);
    }

    #[test]
    fn a_price_that_cannot_be_kept_exactly_is_refused() {
        for wrong in ["-1", "nan", "0.0000001", "1e10"] {
            assert!(toml::from_str::<Cost>(&format!("price = {wrong}")).is_err(), "{wrong}");
        }
    }
}
