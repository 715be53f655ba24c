//! All that goes to standard error, as text or as lines of JSON.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{env, fmt};

use clap::ValueEnum;
use serde::Serialize;
use serde_json::{Value, json};
use tracing::Level;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::filter::Directive;
use tracing_subscriber::fmt::format::debug_fn;

use crate::Error;
use crate::message::{Clock, format_timestamp};
use crate::observe::text::{escaped, escaped_json};

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

pub(super) fn start(format: Option<LogFormat>) -> Result<(), Error> {
    let format = match (format, env::var("STAGEHOST_LOG_FORMAT").unwrap_or_default().as_str()) {
        (Some(format), _) => format,
        (None, "") => LogFormat::Text,
        (None, word) => LogFormat::from_str(word, true).map_err(|_| {
            Error::Usage(format!("STAGEHOST_LOG_FORMAT is `{word}`; expected `text` or `json`"))
        })?,
    };
    IS_JSON.store(format == LogFormat::Json, Relaxed);
    let logs = tracing_subscriber::fmt().with_env_filter(filter()).log_internal_errors(false);
    if is_json() {
        let logs = logs.json().flatten_event(true).with_current_span(false).with_span_list(false);
        logs.with_writer(|| JsonLines).init();
        std::panic::set_hook(Box::new(|panic| say(Level::ERROR, panic)));
        return Ok(());
    }
    let fields = debug_fn(|out, field, value| match field.name() {
        "message" => out.write_str(&one_entry(&format!("{value:?}"))),
        name => write!(out, "{name}={}", escaped(&format!("{value:?}"))),
    });
    let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none();
    let logs = logs.with_writer(io::stderr).with_ansi(colour).with_target(false);
    logs.fmt_fields(fields.delimited(" ")).init();
    Ok(())
}

/// Left to itself, the library would print its complaints as plain text.
fn filter() -> EnvFilter {
    let text = env::var("STAGEHOST_LOG").unwrap_or_default();
    let is_valid = |part: &&str| {
        let complain =
            |why: &_| warn(escaped(&format!("ignoring `{part}` in STAGEHOST_LOG: {why}")));
        !part.is_empty() && part.parse::<Directive>().inspect_err(complain).is_ok()
    };
    let valid: Vec<_> = text.split(',').filter(is_valid).collect();
    let filter = EnvFilter::builder().with_default_directive(Level::INFO.into());
    let filter = filter.parse_lossy(valid.join(","));
    // It logs each attempt to connect, where the node logs the outage once.
    match "async_nats=off".parse() {
        Ok(quiet) if !text.contains("async_nats") => filter.add_directive(quiet),
        _ => filter,
    }
}

/// Its further lines are indented, so that none can pose as an entry of its own.
pub(super) fn one_entry(text: &str) -> String {
    let lines = text.lines().map(escaped).enumerate();
    let lines = lines.map(|(at, line)| match at == 0 || line.starts_with(' ') {
        true => line,
        false => format!("    {line}"),
    });
    lines.collect::<Vec<_>>().join("\n")
}

pub(super) fn is_json() -> bool {
    IS_JSON.load(Relaxed)
}

pub(super) fn warn(text: impl fmt::Display) {
    say(Level::WARN, text);
}

pub(super) fn error(text: impl fmt::Display) {
    say(Level::ERROR, text);
}

/// What a command tells its user, whatever the log's filter is.
pub(super) fn say(level: Level, text: impl fmt::Display) {
    match level {
        _ if is_json() => json_line(&entry(level, text)),
        Level::ERROR => write(format!("error: {text}\n")),
        Level::WARN => write(format!("warning: {text}\n")),
        _ => write(format!("{text}\n")),
    }
}

/// With the fields that every entry of the log has.
pub(super) fn entry(level: Level, text: impl fmt::Display) -> Value {
    json!({
        "timestamp": format_timestamp(Clock::default().now()),
        "level": level.as_str(),
        "message": text.to_string(),
        "target": "stagehost::cli",
    })
}

pub(super) fn json_line(value: &impl Serialize) {
    if let Ok(line) = serde_json::to_string(value) {
        write(escaped_json(&line) + "\n");
    }
}

/// In one piece, which no other thread's can split.
pub(super) fn write(lines: String) {
    let _ = io::stderr().write_all(lines.as_bytes());
}

/// It is given each entry whole.
struct JsonLines;

impl Write for JsonLines {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        write(escaped_json(String::from_utf8_lossy(entry).trim_end()) + "\n");
        Ok(entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
