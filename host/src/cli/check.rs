use std::collections::BTreeMap;
use std::process::ExitCode;

use clap::Args;
use serde_json::{Map, Value, json};

use super::graph::Graph;
use super::{Common, answer, logging};
use crate::config::Problem;
use crate::connectors::Source;
use crate::node::Checked;
use crate::settings::Period;
use crate::text::read_text;

/// Check the config, load each stage and run its `init`, and show each pipeline's order, the
/// graph, and what each stage may do
#[derive(Args)]
#[command(after_help = "Example: stagehost check -c edge.toml")]
pub(super) struct Check {
    /// Print only the graph, as a Mermaid flowchart
    #[arg(long)]
    mermaid: bool,
}

impl Check {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let config = common.load()?;
        let stages = crate::node::check(&config)?;
        let stateful = stages.iter().filter(|stage| stage.program.uses_state());
        let per_node = stateful.filter_map(|it| config.plan.state_warning(it.pipeline, &it.name));
        for warning in stages.iter().filter_map(needless_origins).chain(per_node) {
            logging::warn(warning);
        }
        for path in config.plan.missing_inputs() {
            logging::warn(format_args!("the input {} is not there", path.display()));
        }
        let graph = Graph::of(&config.plan, &read_text(&common.config).unwrap_or_default());
        if self.mermaid {
            let chart = graph.mermaid();
            answer(if common.json { json!({ "mermaid": chart }).to_string() } else { chart });
            return Ok(ExitCode::SUCCESS);
        }
        let pipelines = &config.plan.pipelines;
        let orders = pipelines
            .iter()
            .map(|pipeline| (pipeline, pipeline.stages.names().collect::<Vec<_>>()));
        let unverified: Vec<_> =
            pipelines.iter().filter(|p| p.is_unverified()).map(|p| &p.name).collect();
        let public = pipelines.iter().filter(|p| p.from.contains(&Source::Http { public: true }));
        let public: Vec<_> = public.map(|p| &p.name).collect();
        let actions: Map<_, _> =
            config.plan.actions().map(|p| (p.intake.kind.to_string(), json!(p.name))).collect();
        if common.json {
            let orders: Map<_, _> =
                orders.map(|(pipeline, order)| (pipeline.name.clone(), json!(order))).collect();
            let mut report = json!({ "pipelines": orders });
            if !unverified.is_empty() {
                report["unverified"] = json!(unverified);
            }
            if !public.is_empty() {
                report["public"] = json!(public);
            }
            if !actions.is_empty() {
                report["actions"] = actions.into();
            }
            for stage in &stages {
                report["stages"][stage.pipeline][&stage.name] = as_json(stage);
            }
            answer(report);
        } else {
            for (pipeline, order) in orders {
                answer(format_args!(
                    "{} ({}): {}",
                    pipeline.name,
                    pipeline.base,
                    order.join(" -> ")
                ));
            }
            for name in unverified {
                answer(format_args!("pipeline `{name}` takes unverified input"));
            }
            for name in public {
                answer(format_args!("pipeline `{name}` takes HTTP input without a token"));
            }
            if !actions.is_empty() && config.plan.http.is_none() {
                answer("there is no `[http]`, so only `stagehost invoke` can ask for an action");
            }
            answer("");
            graph.text().iter().for_each(answer);
            stages.iter().for_each(describe);
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn needless_origins(stage: &Checked<'_>) -> Option<Problem> {
    let needless = !stage.settings.limits.allow_http.is_empty() && !stage.program.uses_http();
    needless.then(|| {
        let why = format_args!(
            "stage `{}` has `allow-http`, and does not import `wasi:http`; remove the key",
            stage.name
        );
        Problem::new(stage.origin.clone(), why)
    })
}

fn origins(stage: &Checked<'_>) -> Vec<String> {
    stage.settings.limits.allow_http.iter().map(ToString::to_string).collect()
}

fn as_json(stage: &Checked<'_>) -> Value {
    let Checked { settings, program, state, .. } = stage;
    json!({
        "wasm": settings.path.display().to_string(),
        "sha256": hex::encode(program.sha256()),
        "imports": program.imports(),
        "fuel": settings.limits.fuel,
        "memory": settings.limits.memory.0,
        "deadline": settings.limits.deadline.to_string(),
        "state": state,
        "tick": settings.tick.map(|tick| Period(tick).to_string()),
        "allow-http": origins(stage),
    })
}

fn describe(stage: &Checked<'_>) {
    let Checked { pipeline, name, settings, program, state, .. } = stage;
    let state = match state {
        _ if !program.uses_state() => "not used".into(),
        Some(name) => format!("shared as `{name}`"),
        None => "private".into(),
    };
    let tick = match settings.tick {
        Some(tick) => format!("every {}, and when closing", Period(tick)),
        None if program.has_timer() => "only when closing".into(),
        None => "none".into(),
    };
    let http = match origins(stage) {
        _ if !program.uses_http() => "not used".into(),
        origins if origins.is_empty() => "denied, as it has no `allow-http`".into(),
        origins => origins.join(", "),
    };
    answer(format_args!("\nstage `{name}` of `{pipeline}`: {}", settings.path.display()));
    for (topic, text) in [
        ("sha256", hex::encode(program.sha256())),
        ("imports", by_package(program.imports())),
        ("limits", settings.limits.to_string()),
        ("state", state),
        ("tick", tick),
        ("http", http),
    ] {
        answer(format_args!("  {topic:<8} {}", text.replace('\n', "\n           ")));
    }
}

/// A line for each package, such as `wasi:io (poll, streams)`.
fn by_package(imports: &[String]) -> String {
    let mut packages = BTreeMap::<_, Vec<_>>::new();
    for import in imports {
        let name = import.split_once('@').map_or(import.as_str(), |(name, _)| name);
        let (package, interface) = name.split_once('/').unwrap_or((name, ""));
        let interfaces = packages.entry(package).or_default();
        if !interfaces.contains(&interface) {
            interfaces.push(interface);
        }
    }
    if packages.is_empty() {
        return "nothing".into();
    }
    let lines = packages.iter().map(|(package, names)| format!("{package} ({})", names.join(", ")));
    lines.collect::<Vec<_>>().join("\n")
}
