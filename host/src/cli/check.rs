use std::process::ExitCode;

use clap::Args;
use serde_json::{Map, json};

use super::{Common, answer};

/// Check the config, load each stage and run its `init`, and show each pipeline's order
#[derive(Args)]
#[command(after_help = "Example: stagehost check -c edge.toml")]
pub(super) struct Check {}

impl Check {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let config = common.load()?;
        crate::node::check(&config)?;
        let pipelines = &config.plan.pipelines;
        let orders = pipelines
            .iter()
            .map(|pipeline| (pipeline, pipeline.stages.names().collect::<Vec<_>>()));
        let unverified: Vec<_> =
            pipelines.iter().filter(|p| p.is_unverified()).map(|p| &p.name).collect();
        if common.json {
            let orders: Map<_, _> =
                orders.map(|(pipeline, order)| (pipeline.name.clone(), json!(order))).collect();
            let mut report = json!({ "pipelines": orders });
            if !unverified.is_empty() {
                report["unverified"] = json!(unverified);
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
        }
        Ok(ExitCode::SUCCESS)
    }
}
