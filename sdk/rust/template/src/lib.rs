use stagehost_sdk::{Message, Result, Verdict};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    min: f64,
}

fn keep(message: &mut Message, config: &Config) -> Result<Verdict> {
    let degrees: f64 = message.field("/temperature")?.ok_or("no temperature")?;
    Ok(Verdict::keep_if(degrees >= config.min, "too_cold"))
}

stagehost_sdk::stage!(keep);

#[test]
fn drops_the_cold() {
    let mut stage = stagehost_sdk::testing::Stage::new(keep, r#"{"min": 20}"#).unwrap();
    let outcome = stage.process(r#"{"temperature": 3}"#);
    assert_eq!(outcome.verdict, Verdict::drop("too_cold"));
}
