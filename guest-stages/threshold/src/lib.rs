//! Keeps messages whose JSON field is a number within inclusive bounds.

use serde::Deserialize;
use serde::de::{Deserializer, Visitor};
use stagehost_sdk::{Message, Pointer, Result, Verdict};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    field: Pointer,
    min: Option<Number>,
    max: Option<Number>,
}

fn check(config: &Config) -> Result {
    match (config.min, config.max) {
        (None, None) => Err("give `min`, `max` or both".into()),
        (Some(min), Some(max)) if min > max => {
            Err("`min` is above `max`, so nothing would pass".into())
        }
        _ => Ok(()),
    }
}

fn keep(message: &mut Message, config: &Config) -> Result<Verdict> {
    Ok(match message.field::<Number>(&config.field)? {
        None => Verdict::drop("no_value"),
        Some(value) if config.min.is_some_and(|min| value < min) => Verdict::drop("below_min"),
        Some(value) if config.max.is_some_and(|max| value > max) => Verdict::drop("above_max"),
        Some(_) => Verdict::Continue,
    })
}

stagehost_sdk::stage!(keep, init = check);

/// The nearest double, then what rounding took from an integer. Compared in that order,
/// integers past 2^53, such as nanosecond times, stay exact.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Number(f64, i128);

impl Number {
    fn whole(value: i128) -> Self {
        let nearest = value as f64;
        Self(nearest, value - nearest as i128)
    }
}

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_f64(AnyNumber)
    }
}

struct AnyNumber;

impl Visitor<'_> for AnyNumber {
    type Value = Number;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a number")
    }

    fn visit_f64<E>(self, value: f64) -> Result<Number, E> {
        Ok(Number(value, 0))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Number, E> {
        Ok(Number::whole(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Number, E> {
        Ok(Number::whole(value.into()))
    }
}

#[cfg(test)]
mod tests {
    use stagehost_sdk::testing::Stage;

    use super::*;

    fn start(config: &str) -> Result<Stage, String> {
        Stage::builder(keep).init(check).start(config)
    }

    #[test]
    fn bounds_are_inclusive() {
        let mut stage = start(r#"{"field": "/a/t", "min": -4.5, "max": 7}"#).unwrap();
        for (value, verdict) in [
            ("-4.51", Verdict::drop("below_min")),
            ("-4.50", Verdict::Continue),
            ("0", Verdict::Continue),
            ("7.0", Verdict::Continue),
            ("1e1", Verdict::drop("above_max")),
        ] {
            let outcome = stage.process(format!(r#"{{"t": 99, "a": {{"t": {value}}}}}"#));
            assert_eq!(outcome.verdict, verdict, "{value}");
        }
    }

    #[test]
    fn large_integers_compare_exactly() {
        let mut stage = start(r#"{"field": "", "max": 9007199254740992}"#).unwrap();
        assert_eq!(stage.process("9007199254740992").verdict, Verdict::Continue);
        assert_eq!(stage.process("9007199254740993").verdict, Verdict::drop("above_max"));
    }

    #[test]
    fn a_missing_or_null_field_drops() {
        let mut stage = start(r#"{"field": "/t", "min": 0}"#).unwrap();
        for payload in ["{}", r#"{"t": null}"#, "[1]", "3"] {
            assert_eq!(stage.process(payload).verdict, Verdict::drop("no_value"), "{payload}");
        }
    }

    #[test]
    fn a_bad_payload_fails_with_its_cause() {
        let mut stage = start(r#"{"field": "/t", "min": 0}"#).unwrap();
        for (payload, cause) in [
            (r#"{"t":nan}"#, "the payload is not JSON"),
            ("{\"t\":1}\0", "the payload is not JSON"),
            (r#"{"t":"5"}"#, r#"`/t`: invalid type: string "5", expected a number"#),
        ] {
            let verdict = stage.process(payload).verdict;
            assert!(matches!(&verdict, Verdict::Fail(text) if text.contains(cause)), "{verdict:?}");
        }
    }

    #[test]
    fn a_bad_config_is_refused() {
        for (config, cause) in [
            (r#"{"min": 1}"#, "missing field `field`"),
            (r#"{"field": "/t"}"#, "give `min`, `max` or both"),
            (r#"{"field": "t", "min": 1}"#, "start it with `/`"),
            (r#"{"field": "/t", "min": 2, "max": 1}"#, "`min` is above `max`"),
            (r#"{"field": "/t", "mni": 1}"#, "unknown field `mni`"),
        ] {
            let refusal = start(config).unwrap_err();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
