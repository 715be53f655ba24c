//! Reads a file of cases, noting every problem with its place.

mod expect;
mod fields;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, de::DeserializeOwned};

pub(super) use expect::{Expect, Wanted};
pub(super) use fields::{Entry, Fields, Table};

use super::STAGE_FILE;
use crate::config::{Base, Config, ConfigError, Document, Origin, Plan, Problem, Spot, read_text};
use crate::settings::{Count, List, Period, Within, suggest};
use crate::stages::WasmSettings;

const STAGE_KEYS: [&str; 4] = ["config", "fuel", "memory", "deadline"];
const NODE_KEYS: [&str; 3] = ["allow-http", "personality", "now"];
const STEP_KEYS: [&str; 6] = ["advance", "tick", "closing", "envelope", "again", "expect"];

pub(super) struct Cases {
    pub subject: Subject,
    pub cases: Vec<Case>,
}

pub(super) enum Subject {
    Stage(PathBuf),
    Pipeline { name: String, plan: Box<Plan> },
}

pub(super) struct Case {
    pub name: String,
    pub line: usize,
    pub setup: Setup,
    /// A part of the reason with which `init` must refuse.
    pub refused: Option<String>,
    pub steps: Vec<Step>,
}

/// What a file sets for all its cases, and a case for itself.
#[derive(Clone, Default)]
pub(super) struct Setup {
    pub wasm: WasmSettings,
    pub personality: Option<BTreeMap<String, Within<0, 100>>>,
    /// Where the clock starts.
    pub now: Option<u64>,
}

pub(super) struct Step {
    pub line: usize,
    pub advance: Duration,
    pub action: Action,
    pub expect: Expect,
}

pub(super) enum Action {
    Message(Fields),
    /// With the metadata of the input that carries it.
    Envelope(String, Fields),
    Again,
    Tick {
        closing: bool,
    },
    /// Only the clock moves.
    Wait,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NothingElse {}

pub(super) fn read(file: &Path, config: &Path) -> Result<Cases, ConfigError> {
    let name = file.display().to_string();
    let text = read_text(file).map_err(|why| Problem::new(Origin::whole(&name), why))?;
    let document = Document::parse(&name, &text).map_err(ConfigError::new)?;
    let (root, folder) = (document.root(), file.parent().unwrap_or(Path::new("")));
    let own = ["wasm", "pipeline", "config-file", "case"];
    root.read_but::<NothingElse>(&[&own[..], &STAGE_KEYS, &NODE_KEYS].concat());
    let (subject, base) = subject(&root, folder, config)?;
    let setup = Setup::default().with(&root, base);
    let spots = root.get("case").map(|cases| cases.items()).unwrap_or_default();
    if spots.is_empty() {
        root.error("there are no cases; add a `[[case]]` with a `name`, a `payload` and `expect`");
    }
    let cases = spots.iter().filter_map(|spot| case(spot, &setup, base)).collect();
    match document.findings().0 {
        problems if problems.is_empty() => Ok(Cases { subject, cases }),
        problems => Err(ConfigError::new(problems)),
    }
}

/// With the base of the pipeline, if it is one.
fn subject(
    root: &Spot<'_>,
    folder: &Path,
    config: &Path,
) -> Result<(Subject, Option<Base>), ConfigError> {
    let path = |key| value::<PathBuf>(root, key).map(|path| folder.join(path));
    let Some(name) = value::<String>(root, "pipeline") else {
        refuse(root, &["config-file"], "goes with `pipeline`");
        return Ok((Subject::Stage(path("wasm").unwrap_or_else(|| folder.join(STAGE_FILE))), None));
    };
    refuse(root, &["wasm"], "cannot go with `pipeline`, whose stages are in the config");
    let config = path("config-file").unwrap_or_else(|| config.into());
    if let Ok(false) = config.try_exists() {
        let why = format!(
            "there is no {}; name this pipeline's config with `config-file` or `-c`",
            config.display()
        );
        return Err(Problem::new(root.near("config-file").origin(), why).into());
    }
    let plan = Box::new(Config::load(config)?.plan);
    let Some(base) = plan.pipeline(&name).map(|pipeline| pipeline.base) else {
        let hint = suggest(&name, plan.pipelines.iter().map(|pipeline| pipeline.name.as_str()));
        let why = format!("no pipeline `{name}`{hint}");
        return Err(Problem::new(root.near("pipeline").origin(), why).into());
    };
    Ok((Subject::Pipeline { name, plan }, Some(base)))
}

impl Setup {
    fn with(&self, spot: &Spot<'_>, base: Option<Base>) -> Self {
        if base.is_some() {
            refuse(
                spot,
                &STAGE_KEYS,
                "is for one stage; those of a pipeline are set in its config",
            );
        }
        let mut wasm = self.wasm.clone();
        wasm.config = value(spot, "config").or(wasm.config);
        let limits = &mut wasm.limits;
        limits.fuel = value(spot, "fuel").map(|fuel: Count| fuel.0).or(limits.fuel);
        limits.memory = value(spot, "memory").unwrap_or(limits.memory);
        limits.deadline = value(spot, "deadline").unwrap_or(limits.deadline);
        if let Some(List(origins)) = value(spot, "allow-http") {
            limits.allow_http = origins;
        }
        let personality = value(spot, "personality").or_else(|| self.personality.clone());
        Self { wasm, personality, now: spot.get("now").and_then(|now| time(&now)).or(self.now) }
    }
}

fn time(spot: &Spot<'_>) -> Option<u64> {
    let written = spot.read::<crate::settings::Json>()?.0;
    let time = written.as_str().and_then(|text| humantime::parse_rfc3339(text).ok());
    let nanos =
        time.and_then(|time| i64::try_from(time.duration_since(UNIX_EPOCH).ok()?.as_nanos()).ok());
    if nanos.is_none() {
        spot.error(r#"expected a time in UTC, such as "2030-01-31T12:00:00Z""#);
    }
    nanos.map(i64::cast_unsigned)
}

fn case(spot: &Spot<'_>, setup: &Setup, base: Option<Base>) -> Option<Case> {
    if !spot.is_table() {
        spot.error("expected a table, as after `[[case]]`");
        return None;
    }
    let own = [&["name", "refused", "step"][..], &STAGE_KEYS, &NODE_KEYS].concat();
    let of_a_step = Vec::from_iter(spot.keys().into_iter().filter(|key| !own.contains(key)));
    let mut steps = Vec::new();
    if spot.get("refused").is_some() {
        if base.is_some() {
            refuse(spot, &["refused"], "is for one stage; `stagehost check` tries a whole config");
        }
        refuse(spot, &[&of_a_step[..], &["step"]].concat(), "cannot go with `refused`");
    } else if let Some(list) = spot.get("step") {
        refuse(spot, &of_a_step, "is not a key of a case that has steps");
        if list.items().is_empty() {
            list.error("there are no steps");
        }
        for spot in list.items() {
            steps.extend(step(&spot, &[], base, &steps));
        }
    } else {
        steps.extend(step(spot, &own, base, &[]));
    }
    if spot.get("name").is_none() {
        spot.error("the key `name` is missing");
    }
    let (setup, refused) = (setup.with(spot, base), value(spot, "refused"));
    Some(Case { name: value(spot, "name")?, line: spot.origin().line, setup, refused, steps })
}

fn step(spot: &Spot<'_>, apart: &[&str], base: Option<Base>, before: &[Step]) -> Option<Step> {
    let apart = [apart, &STEP_KEYS].concat();
    let fields = Fields::read(spot, &apart)?;
    let of_a_message = Vec::from_iter(spot.keys().into_iter().filter(|key| !apart.contains(key)));
    let others = |but: &[&str]| {
        let keys = of_a_message.iter().copied().chain(["tick", "closing", "envelope", "again"]);
        Vec::from_iter(keys.filter(|key| !but.contains(key)))
    };
    let is_set = |key| value(spot, key).unwrap_or(false);
    let (tick, closing, again) = (is_set("tick"), is_set("closing"), is_set("again"));
    let advance = value::<Period>(spot, "advance");
    let action = if tick || closing {
        refuse(spot, &others(&["tick", "closing"]), "cannot go with a tick; give it its own step");
        Action::Tick { closing }
    } else if again {
        refuse(spot, &others(&["again"]), "cannot go with `again`");
        if !before.iter().any(|it| matches!(it.action, Action::Message(_) | Action::Envelope(..))) {
            refuse(spot, &["again"], "needs a message in an earlier step");
        }
        Action::Again
    } else if let Some(text) = value(spot, "envelope") {
        if base != Some(Base::Receive) {
            refuse(spot, &["envelope"], "is for a pipeline whose `base` is `receive`");
        }
        refuse(spot, &others(&["envelope", "meta"]), "cannot go with `envelope`");
        Action::Envelope(text, fields)
    } else if of_a_message.is_empty() && advance.is_some() {
        Action::Wait
    } else {
        if of_a_message.is_empty() && spot.is_sound() {
            spot.error("nothing happens here; give a `payload`, or `tick = true`");
        }
        Action::Message(fields)
    };
    let expect = spot.get("expect").map(|it| Expect::read(&it, &action, base.is_some()));
    let (line, advance) = (spot.origin().line, advance.map_or(Duration::ZERO, |time| time.0));
    Some(Step { line, advance, action, expect: expect.unwrap_or_default() })
}

fn value<T: DeserializeOwned>(table: &Spot<'_>, key: &str) -> Option<T> {
    table.get(key)?.read()
}

/// Each of `keys` that `table` has is a problem. `why` reads on from the key.
fn refuse(table: &Spot<'_>, keys: &[&str], why: &str) {
    for key in keys {
        table.get(key).iter().for_each(|spot| spot.key_error(format_args!("`{key}` {why}")));
    }
}
