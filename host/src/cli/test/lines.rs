//! Tries a stage on lines from standard input.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Map, Value, json};

use crate::cli::{Common, answer, escaped, tell};
use crate::connectors::{Framing, Messages};
use crate::node::cases::{Bench, Observed, Rig, shown, try_out};
use crate::observe::text::escaped_json;
use crate::pipeline::Item;
use crate::stages::WasmSettings;
use crate::{Message, Verdict};

pub(super) fn run(
    bench: &mut Bench,
    stage: &Path,
    settings: &WasmSettings,
    framing: Framing,
    common: &Common,
) -> anyhow::Result<ExitCode> {
    let (read, usage) =
        try_out(bench, stage, settings, |rig, logs| feed(rig, logs, framing, common.json))?;
    read.context("cannot read standard input")?;
    if common.json {
        answer(json!({ "usage": usage }));
    } else {
        usage.iter().for_each(|usage| answer(super::describe(usage)));
    }
    Ok(ExitCode::SUCCESS)
}

fn feed(
    rig: &mut Rig,
    logs: &dyn Fn() -> Vec<String>,
    framing: Framing,
    json: bool,
) -> io::Result<()> {
    if io::stdin().is_terminal() {
        tell("type a message on each line, and end with Ctrl-D");
    }
    let show = |number: Option<u64>, given: &[u8], seen: &Observed| {
        let report = match json {
            true => escaped_json(&as_json(number, seen, logs()).to_string()),
            false => as_text(number, given, seen, logs()),
        };
        // Most stages have no tick, and so nothing to tell of one.
        report == "closing tick: continue" || writeln!(io::stdout(), "{report}").is_ok()
    };
    let mut input =
        Messages::new(io::stdin(), framing, rig.max_message(), "`--format json`".into());
    let (mut more, mut is_read) = (true, true);
    while more && is_read {
        more = input.read(|line, Item { message, form, .. }| {
            let given = message.payload();
            is_read = is_read && show(Some(line), given, &rig.give_line(given, form));
        })?;
    }
    show(None, &[], &rig.tick(true));
    Ok(())
}

/// `number` is that of the line, and `None` for the closing tick.
fn as_text(number: Option<u64>, given: &[u8], seen: &Observed, logs: Vec<String>) -> String {
    let Observed { outcome, children, .. } = seen;
    let title = number.map_or("closing tick".into(), |number| number.to_string());
    let mut lines = vec![match &outcome.verdict {
        Verdict::Continue => format!("{title}: continue"),
        Verdict::Drop(reason) => format!("{title}: drop: {reason}"),
        Verdict::Fail(failure) => format!("{title}: fail: {failure}"),
    }];
    if number.is_some() && outcome.verdict.failure().is_none() {
        if outcome.message.payload() != given {
            lines.push(format!("  payload {}", shown(outcome.message.payload())));
        }
        lines.extend(edits(&outcome.message).map(|edit| format!("  {edit}")));
    }
    for child in children {
        lines.push(format!("  child {}", shown(child.message.payload())));
        lines.extend(edits(&child.message).map(|edit| format!("    {edit}")));
    }
    lines.extend(outcome.warnings.iter().map(|warning| format!("  warning {warning}")));
    lines.extend(logs.iter().map(|line| format!("  log {line}")));
    Vec::from_iter(lines.iter().map(|line| escaped(line))).join("\n")
}

/// The fields in which it differs from a line as it arrives.
fn edits(message: &Message) -> impl Iterator<Item = String> {
    let unedited = fields(&Message::new("test", []));
    let edited = fields(message).into_iter().filter(move |(key, it)| unedited.get(key) != Some(it));
    edited.map(|(key, value)| format!("{key} {value}"))
}

fn as_json(number: Option<u64>, seen: &Observed, logs: Vec<String>) -> Value {
    let Observed { outcome, children, .. } = seen;
    let message = |message: &Message| {
        let mut fields = fields(message);
        match str::from_utf8(message.payload()) {
            Ok(text) => fields.insert("payload".into(), text.into()),
            Err(_) => fields
                .insert("payload-base64".into(), BASE64_STANDARD.encode(message.payload()).into()),
        };
        fields
    };
    json!({
        "line": number,
        "closing": number.is_none(),
        "verdict": outcome.verdict.as_str(),
        "reason": outcome.verdict.reason(),
        "detail": outcome.verdict.failure().map(|failure| failure.detail()),
        "message": number.map(|_| message(&outcome.message)),
        "children": Vec::from_iter(children.iter().map(|child| message(&child.message))),
        "warnings": outcome.warnings,
        "logs": logs,
    })
}

/// All that a stage can set, but for the payload.
fn fields(message: &Message) -> Map<String, Value> {
    let fields = [
        ("kind", message.kind().into()),
        ("version", message.version().into()),
        ("to-id", message.to_id().into()),
        ("content-key", message.content_key().into()),
        ("in-reply-to", message.in_reply_to().into()),
        ("headers", message.headers().collect()),
        ("meta", message.metadata().collect()),
    ];
    fields.into_iter().map(|(key, value)| (key.into(), value)).collect()
}
