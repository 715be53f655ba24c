//! A snapshot in the text format of Prometheus. Nothing is kept from one scrape to the next, so
//! a series ends with its pipeline, stage or destination.

mod page;

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, prometheus_text};
use prometheus_client::registry::Registry;
use serde_json::Value;

use super::snapshot::{Connection, Pipeline, Snapshot, Stage};
use page::{Labels, Page};
pub(crate) use prometheus_text::CONTENT_TYPE;

pub(crate) fn render(snapshot: Snapshot) -> Result<String, fmt::Error> {
    let (mut registry, mut text) = (Registry::default(), String::new());
    registry.register_collector(Box::new(snapshot));
    prometheus_text::encode(&mut text, &registry).map(|()| text)
}

impl Collector for Snapshot {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let parts = [pipelines, stages, versions, connections, outbox, node, process];
        let mut page = Page(encoder);
        parts.iter().try_for_each(|part| part(self, &mut page))
    }
}

impl Snapshot {
    fn each_pipeline(&self) -> impl Iterator<Item = (Labels, &Pipeline)> {
        self.pipelines.iter().map(|(name, it)| (Labels::of("pipeline", name), it))
    }

    fn each_stage(&self) -> impl Iterator<Item = (Labels, &Stage)> {
        self.each_pipeline().flat_map(|(labels, pipeline)| {
            pipeline.stages.iter().map(move |it| (labels.and("stage", &it.name), it))
        })
    }

    fn each_connection(&self, label: &'static str) -> impl Iterator<Item = (Labels, &Connection)> {
        self.each_pipeline().flat_map(move |(labels, pipeline)| {
            pipeline.connections.iter().map(move |it| (labels.and(label, &it.name), it))
        })
    }
}

/// The series of those `owners` that have the value.
fn each<O, V>(
    owners: impl Iterator<Item = (Labels, O)>,
    value: impl Fn(O) -> Option<V>,
) -> impl Iterator<Item = (Labels, V)> {
    owners.filter_map(move |(labels, owner)| Some((labels, value(owner)?)))
}

fn alone<V>(value: Option<V>) -> Option<(Labels, V)> {
    value.map(|value| (Labels::default(), value))
}

fn pipelines(node: &Snapshot, page: &mut Page<'_>) -> fmt::Result {
    page.counter(
        "stagehost_messages",
        "Messages that have ended, children included.",
        node.each_pipeline().flat_map(|(labels, it)| {
            it.outcomes.verdicts.named().map(|(name, count)| (labels.and("outcome", name), count))
        }),
    )?;
    page.counter(
        "stagehost_inputs",
        "Messages that the pipeline has been given.",
        each(node.each_pipeline(), |it| Some(it.received)),
    )?;
    page.gauge(
        "stagehost_queue_messages",
        "Messages that the pipeline has been given, and has not begun.",
        each(node.each_pipeline(), |it| Some(it.queued)),
    )?;
    page.gauge(
        "stagehost_pipeline_paused",
        "1 while its inputs wait for room in the ledger, or a shared one for a retry.",
        each(node.each_pipeline(), |it| Some(u64::from(it.paused))),
    )?;
    page.gauge(
        "stagehost_dead_letters",
        "Dead letters now in the ledger.",
        each(node.each_pipeline(), |it| it.dead_letters),
    )?;
    page.counter(
        "stagehost_dead_lettered",
        "Messages that have ended as dead letters.",
        each(node.each_pipeline(), |it| Some(it.outcomes.dead_letters)),
    )
}

fn stages(node: &Snapshot, page: &mut Page<'_>) -> fmt::Result {
    page.counter(
        "stagehost_stage_calls",
        "Calls of the stage, by its answer. A retry is another call.",
        each(node.each_stage(), |it| it.calls).flat_map(|(labels, calls)| {
            calls.named().map(|(name, count)| (labels.and("outcome", name), count))
        }),
    )?;
    page.counter(
        "stagehost_stage_stops",
        "Messages that have ended at the stage in a drop or a failure, by reason.",
        node.each_pipeline().flat_map(|(labels, pipeline)| {
            pipeline.current_stops().map(move |it| {
                let labels = labels.and("stage", &it.stage).and("outcome", &it.outcome);
                (labels.and("reason", &it.reason), it.count)
            })
        }),
    )?;
    page.histogram(
        "stagehost_stage_duration_seconds",
        "The time of the stage's calls. Fast ones are sampled.",
        each(node.each_stage(), |it| it.timed.as_ref()),
    )?;
    page.counter(
        "stagehost_stage_fuel",
        "Fuel that the Wasm stage has used.",
        each(node.each_stage(), |it| it.fuel),
    )?;
    page.gauge(
        "stagehost_stage_memory_bytes",
        "What the Wasm stage's instances held after their last calls.",
        each(node.each_stage(), |it| it.memory),
    )?;
    page.counter(
        "stagehost_stage_restarts",
        "Instances made in place of one that had trapped or passed a limit.",
        each(node.each_stage(), |it| it.restarts),
    )
}

fn versions(node: &Snapshot, page: &mut Page<'_>) -> fmt::Result {
    page.gauge(
        "stagehost_stage_info",
        "The file of the Wasm stage, and the hash of the bytes that are running.",
        node.each_stage().filter_map(|(labels, it)| {
            let sha256 = it.version.get("sha256")?.as_str()?;
            Some((labels.and("file", it.file.as_ref()?).and("sha256", sha256), 1_u64))
        }),
    )?;
    page.gauge(
        "stagehost_stage_rolled_back",
        "1 while an earlier version runs in place of the stage's file.",
        each(node.each_stage(), |it| {
            it.version.get("rollback")?["rolled_back"].as_bool().map(u64::from)
        }),
    )?;
    let shadows = [
        ("stagehost_shadow_comparisons", "compared", "Calls that the shadow has repeated."),
        ("stagehost_shadow_disagreements", "disagreed", "Calls in which the shadow has differed."),
        ("stagehost_shadow_skips", "skipped", "Calls that the shadow has left out."),
    ];
    shadows.into_iter().try_for_each(|(name, field, help)| {
        let count = |it: &Stage| it.version.get("shadow")?.get(field).and_then(Value::as_u64);
        page.counter(name, help, each(node.each_stage(), count))
    })
}

fn connections(node: &Snapshot, page: &mut Page<'_>) -> fmt::Result {
    // A file that has been read to its end is not down.
    let lasting = node.each_connection("connection").filter(|(_, it)| it.state != "ended");
    page.gauge(
        "stagehost_connection_up",
        "1 while the input or destination works.",
        lasting.map(|(labels, it)| (labels.and("direction", &it.direction), u64::from(it.up))),
    )?;
    page.counter(
        "stagehost_copies_sent",
        "Copies that the destination has confirmed.",
        each(node.each_connection("destination"), |it| it.sent),
    )?;
    page.gauge(
        "stagehost_http_connections",
        "Open connections to the node's HTTP server.",
        alone(node.http.as_ref().map(|http| http.connections)),
    )
}

fn outbox(node: &Snapshot, page: &mut Page<'_>) -> fmt::Result {
    let destinations = || node.each_connection("destination");
    page.gauge(
        "stagehost_outbox_messages",
        "Copies that wait in the ledger for the destination.",
        each(destinations(), |it| it.waiting),
    )?;
    // To give 0 for what is not known would clear an alert.
    if node.ledger.is_none() {
        return Ok(());
    }
    page.gauge(
        "stagehost_outbox_age_seconds",
        "How long the oldest of them has waited, or 0.",
        each(destinations(), |it| it.waiting.map(|_| it.oldest_secs.unwrap_or(0.0))),
    )?;
    let stages = || node.each_stage().filter(|(_, it)| it.calls.is_some() || it.waiting.is_some());
    page.gauge(
        "stagehost_stage_waiting_messages",
        "Messages that wait in the ledger for a retry or a replay at the stage.",
        each(stages(), |it| it.waiting.or(Some(0))),
    )?;
    page.gauge(
        "stagehost_stage_waiting_age_seconds",
        "How long the oldest of them has waited, or 0.",
        each(stages(), |it| it.oldest_secs.or(Some(0.0))),
    )
}

fn node(node: &Snapshot, page: &mut Page<'_>) -> fmt::Result {
    let build = Labels::of("version", env!("CARGO_PKG_VERSION")).and("node", &node.node);
    page.gauge("stagehost_build_info", "The program's version, and the node.", [(build, 1_u64)])?;
    page.gauge(
        "stagehost_ready",
        "1 once every input is open, and until the node drains.",
        alone(Some(u64::from(node.ready))),
    )?;
    page.gauge(
        "stagehost_uptime_seconds",
        "The time since the node started.",
        alone(Some(node.uptime_ms as f64 / 1e3)),
    )?;
    let reloads = [("ok", node.reloads.ok), ("failed", node.reloads.failed)];
    page.counter(
        "stagehost_reloads",
        "Reloads, by result.",
        reloads.map(|(result, count)| (Labels::of("result", result), count)),
    )?;
    page.gauge(
        "stagehost_last_reload_successful",
        "0 while the latest reload stands refused.",
        alone(Some(u64::from(node.reload["ok"] != false))),
    )?;
    page.gauge(
        "stagehost_ledger_bytes",
        "What the ledger holds, without its free pages.",
        alone(node.ledger.as_ref().map(|fill| fill.bytes)),
    )?;
    page.gauge(
        "stagehost_ledger_limit_bytes",
        "The size at which the ledger prunes, and then pauses inputs.",
        alone(node.ledger.as_ref().map(|fill| fill.limit as f64)),
    )
}

fn process(Snapshot { process, .. }: &Snapshot, page: &mut Page<'_>) -> fmt::Result {
    page.counter("process_cpu_seconds", "User and system time.", alone(process.cpu_secs))?;
    page.gauge("process_resident_memory_bytes", "Resident memory.", alone(process.memory))?;
    page.gauge("process_open_fds", "Open file descriptors.", alone(process.open_files))?;
    page.gauge("process_max_fds", "The limit on those.", alone(process.max_files))
}
