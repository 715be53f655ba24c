//! Lays a frame out in lines that fit a terminal.

use std::time::Duration;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::frame::{Frame, Pipeline, Rates, Stage, Trouble};
use crate::cli::escaped;

/// After the name, each with its width.
const COLUMNS: [(&str, usize); 13] = [
    ("IN/s", 6),
    ("CONT/s", 6),
    ("DROP/s", 6),
    ("FAIL/s", 6),
    ("MEAN", 6),
    ("P99", 6),
    ("TIME", 4),
    ("", BAR),
    ("FUEL", 5),
    ("MEM", 7),
    ("QUEUE", 5),
    ("OUTBOX", 6),
    ("DEAD", 5),
];
/// The order in which a narrow terminal loses them.
const LEAVING: [usize; 12] = [8, 9, 1, 7, 5, 12, 11, 10, 3, 2, 0, 4];
const BAR: usize = 10;
const NAME_WIDTH: std::ops::RangeInclusive<usize> = 12..=28;
const REASONS: usize = 3;

type Cells = [String; COLUMNS.len()];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    Plain,
    Faint,
    Heading,
    Pipeline,
    Slowest,
    Alarm,
}

pub(super) struct Line {
    pub text: String,
    pub style: Style,
}

struct Row {
    /// Its name or, if it has no cells, all of it.
    text: String,
    cells: Option<Cells>,
    style: Style,
    /// A short terminal keeps the weightiest rows. None outweighs the row that it stands under.
    weight: f64,
}

pub(super) fn lay_out(frame: &Frame, width: usize, height: usize) -> Vec<Line> {
    let mut rows: Vec<_> =
        frame.pipelines.iter().flat_map(|(name, it)| rows_of(frame, name, it)).collect();
    let named = rows.iter().filter(|row| row.cells.is_some());
    let name_width = named.map(|row| row.text.width()).max().unwrap_or(0);
    let name_width = name_width.clamp(*NAME_WIDTH.start(), *NAME_WIDTH.end());
    let shown = columns_within(width.saturating_sub(name_width));
    let tabulate = |name: &str, cells: &Cells| {
        let mut text = fitted(name, name_width);
        text += &" ".repeat(name_width.saturating_sub(text.width()));
        text.extend(shown.iter().map(|&at| format!(" {:>1$}", cells[at], COLUMNS[at].1)));
        text
    };
    let mut lines = vec![
        (summary(frame), Style::Plain),
        (slowest(frame), if frame.slowest.is_some() { Style::Slowest } else { Style::Faint }),
        (tabulate("STAGE", &COLUMNS.map(|(title, _)| title.into())), Style::Heading),
    ];
    let left_out = keep_weightiest(&mut rows, height.saturating_sub(lines.len()));
    lines.extend(rows.into_iter().map(|row| match &row.cells {
        Some(cells) => (tabulate(&row.text, cells).trim_end().into(), row.style),
        None => (row.text, row.style),
    }));
    lines.extend((left_out > 0).then(|| (format!("and {left_out} more rows"), Style::Faint)));
    let lines = lines.into_iter().take(height);
    lines.map(|(text, style)| Line { text: fitted(&text, width), style }).collect()
}

/// The last frame stays, under the reason why there is no newer.
pub(super) fn mark_stale(lines: &mut [Line], why: &str, width: usize) {
    lines.iter_mut().for_each(|line| line.style = Style::Faint);
    if let Some(first) = lines.first_mut() {
        *first = Line { text: fitted(why, width), style: Style::Alarm };
    }
}

fn columns_within(width: usize) -> Vec<usize> {
    let mut shown: Vec<_> = (0..COLUMNS.len()).collect();
    for leaving in LEAVING {
        if shown.iter().map(|&at| COLUMNS[at].1 + 1).sum::<usize>() > width {
            shown.retain(|&at| at != leaving);
        }
    }
    shown
}

/// Leaves room for a line that tells how many are gone, and answers that.
fn keep_weightiest(rows: &mut Vec<Row>, room: usize) -> usize {
    if rows.len() <= room {
        return 0;
    }
    let mut order: Vec<_> = (0..rows.len()).collect();
    order.sort_by(|&a, &b| rows[b].weight.total_cmp(&rows[a].weight));
    let mut gone = order.split_off(room.saturating_sub(1));
    gone.sort_unstable();
    gone.iter().rev().for_each(|&at| drop(rows.remove(at)));
    gone.len()
}

fn summary(frame: &Frame) -> String {
    let (node, state, up) = (escaped(&frame.node), escaped(&frame.state), age(frame.uptime_secs));
    let cpu = frame.cpu.map(|cores| format!(", cpu {}", percent(cores))).unwrap_or_default();
    let memory = frame.memory.map(|it| format!(", memory {}", bytes(it))).unwrap_or_default();
    format!("{node}: {state}, up {up}{cpu}{memory}")
}

fn slowest(frame: &Frame) -> String {
    let found = frame.slowest.as_ref().and_then(|place| {
        let stages = &frame.pipelines.get(&place.pipeline)?.stages;
        Some((&place.pipeline, stages.iter().find(|stage| stage.name == place.stage)?))
    });
    let Some((pipeline, Stage { name, mean, share, .. })) = found else {
        return "no stage has been called yet".into();
    };
    let (mean, share) = (time(mean.unwrap_or(0.0)), percent(*share));
    let when = if frame.idle { " since the start" } else { "" };
    escaped(&format!(
        "slowest: {pipeline}/{name}, {mean} a call, {share} of all stages' time{when}"
    ))
}

fn rows_of(frame: &Frame, name: &str, pipeline: &Pipeline) -> Vec<Row> {
    let slowest = frame.slowest.as_ref().filter(|it| it.pipeline == name).map(|it| &it.stage);
    let share: f64 = pipeline.stages.iter().map(|stage| stage.share).sum();
    let mut cells = cells_of(pipeline.rates);
    let held = [Some(pipeline.queued), Some(pipeline.outbox), pipeline.dead_letters];
    cells[10..].clone_from_slice(&held.map(|it| it.map(whole).unwrap_or_default()));
    let weight = if slowest.is_some() { 9.0 } else { 4.0 + share };
    let mut rows =
        vec![Row { text: escaped(name), cells: Some(cells), style: Style::Pipeline, weight }];
    let note = |text, style, weight| Row { text, cells: None, style, weight };
    if pipeline.paused {
        rows.push(note("  paused: the ledger is full".into(), Style::Alarm, 3.0));
    }
    // Where a message stops need not be a stage that runs: it may be the input.
    let is_shown = |place: &str| pipeline.stages.iter().any(|stage| stage.name == place);
    let mut elsewhere: Vec<_> = pipeline.reasons.iter().map(|it| it.stage.as_str()).collect();
    elsewhere.retain(|place| !is_shown(place));
    elsewhere.sort_unstable();
    elsewhere.dedup();
    for place in elsewhere {
        let text = reasons(pipeline, place).map(|it| format!("  {}: {it}", escaped(place)));
        rows.extend(text.map(|text| note(text, Style::Faint, 0.5)));
    }
    for stage in &pipeline.stages {
        let row = stage_row(stage, slowest == Some(&stage.name));
        let weight = row.weight.min(2.0) / 2.0;
        rows.push(row);
        let text = reasons(pipeline, &stage.name).map(|it| format!("      {it}"));
        rows.extend(text.map(|text| note(text, Style::Faint, weight)));
    }
    rows.extend(
        pipeline
            .troubles
            .iter()
            .map(|it| note(trouble(it), if it.up { Style::Plain } else { Style::Alarm }, 3.0)),
    );
    rows
}

fn cells_of(Rates { taken, continued, dropped, failed }: Rates) -> Cells {
    let mut cells = Cells::default();
    cells[..4].clone_from_slice(&[taken, continued, dropped, failed].map(count));
    cells
}

fn stage_row(stage: &Stage, slowest: bool) -> Row {
    let mut cells = cells_of(stage.rates);
    let figures = [
        stage.mean.map(time),
        stage.p99.map(time),
        stage.mean.map(|_| percent(stage.share)),
        Some(format!("{:BAR$}", "#".repeat((stage.share * BAR as f64).round() as usize))),
        stage.fuel.map(whole),
        stage.memory.map(bytes),
        None,
        (stage.waiting > 0).then(|| whole(stage.waiting)),
    ];
    cells[4..12].clone_from_slice(&figures.map(Option::unwrap_or_default));
    let (mark, style, weight) = match slowest {
        true => ('>', Style::Slowest, 8.0),
        false => (' ', Style::Plain, stage.share + f64::from(u8::from(stage.rates.taken > 0.0))),
    };
    Row { text: format!("{mark} {}", escaped(&stage.name)), cells: Some(cells), style, weight }
}

fn reasons(pipeline: &Pipeline, stage: &str) -> Option<String> {
    let top = pipeline.reasons.iter().filter(|it| it.stage == stage).take(REASONS).map(|it| {
        let rate = if it.rate > 0.0 { format!(" ({}/s)", count(it.rate)) } else { String::new() };
        let reason = fitted(&escaped(&it.reason), 40);
        format!("{} {} {reason}{rate}", whole(it.count), escaped(&it.outcome))
    });
    top.reduce(|all, next| format!("{all}, {next}"))
}

fn trouble(Trouble { name, direction, state, waiting, oldest_secs, .. }: &Trouble) -> String {
    let way = if direction == "in" { "from" } else { "to" };
    let oldest = oldest_secs.map(|secs| format!(" for {}", age(secs as u64))).unwrap_or_default();
    let held = if *waiting > 0 { format!("{waiting} waiting{oldest}, ") } else { String::new() };
    escaped(&format!("  {way} {name}: {held}{state}"))
}

fn fitted(text: &str, width: usize) -> String {
    let cells = |c: char| c.width().unwrap_or(1);
    if text.chars().map(cells).sum::<usize>() <= width {
        return text.into();
    }
    let mut used = 1;
    let start = text.chars().take_while(|&c| {
        used += cells(c);
        used <= width
    });
    start.chain((width > 0).then_some('~')).collect()
}

/// At most three digits, in the first of `units` that allows it.
fn scaled(mut value: f64, step: f64, units: &[&str]) -> String {
    let mut at = 0;
    while value >= 999.5 && at + 1 < units.len() {
        (value, at) = (value / step, at + 1);
    }
    let decimals = usize::from(value < 9.95 && (at > 0 || value.fract() != 0.0));
    format!("{value:.decimals$}{}", units[at])
}

fn count(count: f64) -> String {
    scaled(count, 1e3, &["", "k", "M", "G", "T"])
}

fn whole(number: u64) -> String {
    count(number as f64)
}

fn time(seconds: f64) -> String {
    scaled(seconds * 1e9, 1e3, &["ns", "us", "ms", "s"])
}

fn bytes(bytes: u64) -> String {
    scaled(bytes as f64, 1024.0, &["B", "KiB", "MiB", "GiB"])
}

fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

fn age(secs: u64) -> impl std::fmt::Display {
    humantime::format_duration(Duration::from_secs(secs))
}
