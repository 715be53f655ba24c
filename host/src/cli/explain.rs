//! How `run --explain` prints the way of a message.

use std::time::Duration;

use super::listing::counted;
use super::{escaped, logging};
use crate::observe::Change;
use crate::observe::explain::{End, Explainer, Ruling, Step, Way};

pub(super) fn explainer(json: bool) -> Explainer {
    Explainer::new(move |way| match json {
        true => logging::json_line(way),
        false => logging::write(block(way)),
    })
}

fn block(way: &Way) -> String {
    let Way { pipeline, id, input, .. } = way;
    let number = way.number.map_or("from the ledger".into(), |number| format!("#{number}"));
    let parent = way.parent.map(|parent| format!(", child of #{parent}")).unwrap_or_default();
    let mut lines = vec![format!("{pipeline} {number}{parent}: {} {}", input.kind, input.text())];
    let names = way.stages.iter().filter_map(|step| step.ruling.stage.as_ref());
    let width = names.map(|name| name.chars().count()).max().unwrap_or(0);
    way.stages.iter().for_each(|step| add_step(&mut lines, step, width));
    let end = match way.end {
        End::Delivered => "delivered",
        End::Dropped => "dropped",
        End::DeadLetter => "dead letter",
        End::PassedOn => "passed to `errors-to` after failing",
        End::Failed => "failed, and not kept,",
        End::Waiting => "waiting in the ledger",
        End::Unfinished => "unfinished, as the node has stopped",
    };
    let at = way.ruling.stage.as_ref().map(|stage| format!(" at {stage}")).unwrap_or_default();
    lines.push(format!("  => {end}{at}{} (id {id})", why(&way.ruling)));
    lines.iter().map(|line| escaped(line) + "\n").collect()
}

fn add_step(lines: &mut Vec<String>, step: &Step, width: usize) {
    let stage = step.ruling.stage.as_deref().unwrap_or_default();
    let took = Duration::from_secs_f64(step.seconds);
    lines.push(format!("  {stage:width$}  {took:>8.1?}  {}{}", step.verdict, why(&step.ruling)));
    let more = step.changes.more as u64;
    let notes = (step.changes.listed.iter().map(change))
        .chain((more > 0).then(|| format!("and {}", counted(more, "more change"))))
        .chain(step.warnings.iter().map(|warning| format!("warning: {warning}")))
        .chain((step.children > 0).then(|| format!("children: {}", step.children)));
    lines.extend(notes.map(|note| format!("      {note}")));
}

fn why(Ruling { reason, detail, .. }: &Ruling) -> String {
    [reason, detail].into_iter().flatten().map(|text| format!(": {text}")).collect()
}

fn change(Change { field, name, old, new }: &Change) -> String {
    let what = match name {
        Some(pointer) if *field == "payload" => pointer.clone(),
        Some(name) => format!("{field} {name}"),
        None => (*field).into(),
    };
    match (old, new) {
        (Some(old), Some(new)) => format!("~ {what}: {old} -> {new}"),
        (Some(old), None) => format!("- {what}: {old}"),
        (None, new) => format!("+ {what}: {}", new.as_deref().unwrap_or_default()),
    }
}
