mod lines;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use serde_json::{Value, json};
use similar::{ChangeTag, TextDiff};

use super::{Common, answer, escaped, logging};
use crate::Error;
use crate::connectors::{Framing, http::Origin};
use crate::node::cases::{Bench, CaseReport, Difference, Suite, Usage};
use crate::observe::text::escaped_json;
use crate::settings::{Json, Size};
use crate::stages::WasmSettings;

/// Run test cases against a stage or a pipeline, or try a stage on lines from stdin
#[derive(Args)]
#[command(after_help = "Examples:
  stagehost test my-stage
  echo '{\"temperature\": 3}' | stagehost test --stdin my-stage --set min=20")]
pub(super) struct Test {
    /// Folders with a cases.toml, or files of cases; a .wasm file alone means --stdin
    #[arg(value_name = "PATH", default_value = ".")]
    paths: Vec<PathBuf>,
    /// Run the cases against this file, in place of the one that they name
    #[arg(long, value_name = "FILE")]
    wasm: Option<PathBuf>,
    /// Give each line of stdin to this stage: a .wasm file, or a folder with a stage.wasm [default: .]
    #[arg(long, value_name = "STAGE", num_args = 0..=1, default_missing_value = ".")]
    #[arg(conflicts_with_all = ["paths", "wasm"])]
    stdin: Option<PathBuf>,
    /// With --stdin, how the input is cut into messages [default: lines]
    #[arg(long, value_enum)]
    format: Option<Framing>,
    /// With --stdin, a key of the stage's config; a value that is not JSON is a string
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    set: Vec<(String, Value)>,
    /// With --stdin, an origin that the stage may send HTTP requests to
    #[arg(long, value_name = "ORIGIN", value_parser = |text: &str| Origin::try_from(text.to_owned()))]
    allow_http: Vec<Origin>,
}

fn setting(text: &str) -> Result<(String, Value), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE, such as min=20")?;
    Ok((key.into(), serde_json::from_str(value).unwrap_or_else(|_| value.into())))
}

impl Test {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let mut bench = bench();
        let is_wasm = |path: &&PathBuf| path.extension().is_some_and(|end| end == "wasm");
        let misuse = match self.stdin.as_ref().or(self.paths.iter().find(is_wasm)) {
            Some(stage) if self.paths.len() == 1 && self.wasm.is_none() => {
                let config = Some(Json(self.set.iter().cloned().collect()));
                let mut settings = WasmSettings { config, ..WasmSettings::default() };
                settings.limits.allow_http = self.allow_http.clone();
                let framing = self.format.unwrap_or_default();
                return lines::run(&mut bench, stage, &settings, framing, common);
            }
            Some(_) => "a .wasm file is tried alone; to run cases against it, use `--wasm FILE`",
            None if self.format.is_some() => "`--format` goes with `--stdin`",
            None if self.set.is_empty() && self.allow_http.is_empty() => {
                return self.run_cases(&mut bench, common);
            }
            None => "`--set` and `--allow-http` go with `--stdin`; cases have both in their file",
        };
        Err(Error::Usage(misuse.into()).into())
    }

    fn run_cases(&self, bench: &mut Bench, common: &Common) -> anyhow::Result<ExitCode> {
        let read = |path: &PathBuf| Suite::read(path, &common.config, self.wasm.as_deref());
        let suites: Vec<_> = self.paths.iter().map(read).collect::<Result<_, _>>()?;
        let (mut passed, mut failed, mut files) = (0, 0, Vec::new());
        for suite in &suites {
            let (file, mut cases) = (suite.file.display().to_string(), Vec::new());
            if !common.json {
                answer(escaped(&file));
            }
            let usage = suite.run(bench, |case| {
                *if case.passed { &mut passed } else { &mut failed } += 1;
                if common.json { cases.push(case) } else { show_case(&case, &suite.file) }
            })?;
            if !common.json {
                usage.iter().for_each(|it| answer(format_args!("  {}", describe(it))));
            }
            files.push(json!({ "file": file, "cases": cases, "usage": usage }));
        }
        if common.json {
            let report = json!({ "passed": passed, "failed": failed, "files": files });
            answer(escaped_json(&report.to_string()));
        } else {
            answer(format_args!("{passed} passed, {failed} failed"));
        }
        Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

fn show_case(case: &CaseReport, file: &Path) {
    let say = |line: String| answer(escaped(&line));
    if case.passed {
        return say(format!("  ok    {}", case.name));
    }
    let step = case.step.map(|step| format!(", step {step}")).unwrap_or_default();
    say(format!("  FAIL  {}{step} ({}:{})", case.name, file.display(), case.line));
    for Difference { key, expected, actual } in &case.differences {
        say(format!("        {key} (- expected, + actual)"));
        diff(expected, actual).iter().for_each(|line| say(format!("          {line}")));
    }
    case.logs.iter().for_each(|line| say(format!("        log {line}")));
}

pub(super) fn bench() -> Bench {
    Bench::new(|text| logging::warn(escaped(&text)))
}

/// The lines of both, each after its sign.
pub(super) fn diff(old: &str, new: &str) -> Vec<String> {
    let [old, new] = [old, new].map(|text| Vec::from_iter(text.split('\n')));
    let sign = |tag| match tag {
        ChangeTag::Delete => '-',
        ChangeTag::Insert => '+',
        ChangeTag::Equal => ' ',
    };
    let diff = TextDiff::from_slices(&old, &new);
    diff.iter_all_changes().map(|it| format!("{} {}", sign(it.tag()), it.value())).collect()
}

fn describe(Usage { stage, fuel, memory }: &Usage) -> String {
    let share = |used: u64, limit: u64| format!("{:.1}%", 100.0 * used as f64 / limit as f64);
    format!(
        "{stage}: most fuel {} of {} ({}), peak memory {} of {} ({})",
        grouped(fuel.used),
        grouped(fuel.limit),
        share(fuel.used, fuel.limit),
        Size(memory.used),
        Size(memory.limit),
        share(memory.used, memory.limit),
    )
}

fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
