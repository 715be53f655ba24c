//! Reads a file of cases, noting every problem with its place.

mod expect;
mod fields;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, de::DeserializeOwned};

pub(super) use expect::{Expect, Wanted};
pub(super) use fields::{Entry, Fields, Table};

use super::rig::{Entrance, entrance};
use super::{STAGE_FILE, Swaps};
use crate::config::{
    Base, Config, ConfigError, Document, Origin, PipelinePlan, Plan, Problem, Spot,
};
use crate::message::PublicKey;
use crate::observe::recording::Captured;
use crate::settings::{Count, List, Period, Within, suggest};
use crate::stages::WasmSettings;
use crate::text::read_text;

const STAGE_KEYS: [&str; 4] = ["config", "fuel", "memory", "deadline"];
const NODE_KEYS: [&str; 3] = ["allow-http", "personality", "now"];
const STEP_KEYS: [&str; 9] =
    ["advance", "tick", "closing", "envelope", "captured", "at", "client", "again", "expect"];

pub(super) struct Cases {
    pub subject: Subject,
    pub cases: Vec<Case>,
}

pub(super) enum Subject {
    Stage(PathBuf),
    Pipeline { name: String, plan: Box<Plan>, swaps: Swaps },
}

impl Subject {
    fn pipeline(&self) -> Option<(&Plan, &PipelinePlan)> {
        let Self::Pipeline { name, plan, .. } = self else { return None };
        Some((plan, plan.pipeline(name)?))
    }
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
    /// The real key of the node that a captured message comes from.
    pub node_key: Option<PublicKey>,
}

pub(super) struct Step {
    pub line: usize,
    pub advance: Duration,
    /// Who asks for an action, from this step on.
    pub client: Option<String>,
    pub action: Action,
    pub expect: Expect,
}

pub(super) enum Action {
    Message(Fields),
    /// With the metadata of the input that carries it.
    Envelope(String, Fields),
    Captured(Box<Captured>, Entrance),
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
    let own = ["wasm", "pipeline", "config-file", "stages", "case"];
    root.read_but::<NothingElse>(&[&own[..], &STAGE_KEYS, &NODE_KEYS].concat());
    let (subject, base) = subject(&root, folder, config)?;
    let setup = Setup::default().with(&root, base);
    let spots = root.get("case").map(|cases| cases.items()).unwrap_or_default();
    if spots.is_empty() {
        root.error("there are no cases; add a `[[case]]` with a `name`, a `payload` and `expect`");
    }
    let cases = spots.iter().filter_map(|spot| case(spot, &setup, &subject)).collect();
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
        refuse(root, &["config-file", "stages"], "goes with `pipeline`");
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
    let mut swaps: Swaps = value(root, "stages").unwrap_or_default();
    for (stage, path) in &mut swaps {
        *path = folder.join(&path);
        if let Err(why) = super::check_swap(plan.pipeline(&name), stage) {
            root.near("stages").near(stage).error(why);
        }
    }
    Ok((Subject::Pipeline { name, plan, swaps }, Some(base)))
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
        let now = spot.get("now").and_then(|now| time(&now)).or(self.now);
        Self { wasm, personality, now, node_key: None }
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

fn case(spot: &Spot<'_>, setup: &Setup, subject: &Subject) -> Option<Case> {
    let base = subject.pipeline().map(|(_, pipeline)| pipeline.base);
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
            steps.extend(step(&spot, &[], subject, &steps));
        }
    } else {
        steps.extend(step(spot, &own, subject, &[]));
    }
    if spot.get("name").is_none() {
        spot.error("the key `name` is missing");
    }
    let (mut setup, refused) = (setup.with(spot, base), value(spot, "refused"));
    for step in &steps {
        if let Action::Captured(captured, _) = &step.action {
            setup.now = setup.now.or(Some(captured.time));
            setup.node_key = setup.node_key.or(captured.node_key);
        }
    }
    Some(Case { name: value(spot, "name")?, line: spot.origin().line, setup, refused, steps })
}

fn step(spot: &Spot<'_>, apart: &[&str], subject: &Subject, before: &[Step]) -> Option<Step> {
    let base = subject.pipeline().map(|(_, pipeline)| pipeline.base);
    let apart = [apart, &STEP_KEYS].concat();
    let fields = Fields::read(spot, &apart)?;
    let of_a_message = Vec::from_iter(spot.keys().into_iter().filter(|key| !apart.contains(key)));
    let others = |but: &[&str]| {
        let keys = of_a_message
            .iter()
            .copied()
            .chain(["tick", "closing", "envelope", "captured", "again"]);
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
        if before.iter().all(|it| matches!(it.action, Action::Tick { .. } | Action::Wait)) {
            refuse(spot, &["again"], "needs a message in an earlier step");
        }
        Action::Again
    } else if spot.get("captured").is_some() {
        refuse(
            spot,
            &[&others(&["captured"])[..], &["client"]].concat(),
            "cannot go with `captured`",
        );
        captured(spot, subject)?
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
    if !matches!(action, Action::Captured(..)) {
        refuse(spot, &["at"], "goes with `captured`");
    }
    let client = client(spot, subject);
    Some(Step { line, advance, client, action, expect: expect.unwrap_or_default() })
}

fn captured(spot: &Spot<'_>, subject: &Subject) -> Option<Action> {
    let Some((_, pipeline)) = subject.pipeline() else {
        refuse(spot, &["captured"], "is for the cases of a `pipeline`");
        return None;
    };
    let (text, at) = (value::<String>(spot, "captured")?, value::<String>(spot, "at"));
    let read = Captured::parse(text.as_bytes()).and_then(|captured| {
        let entrance = entrance(pipeline, captured.capture(), at.as_deref())?;
        Ok(Action::Captured(captured.into(), entrance))
    });
    read.map_err(|why| spot.near("captured").error(why)).ok()
}

fn client(spot: &Spot<'_>, subject: &Subject) -> Option<String> {
    let client = value::<String>(spot, "client")?;
    match subject.pipeline().filter(|(_, pipeline)| pipeline.is_action()) {
        Some((plan, _)) if plan.clients.contains_key(&client) => {}
        Some((plan, _)) => {
            let hint = suggest(&client, plan.clients.keys().map(String::as_str));
            spot.near("client").error(format_args!("no client `{client}`{hint}"));
        }
        None => refuse(spot, &["client"], "is for a pipeline whose `base` is `invoke`"),
    }
    Some(client)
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
