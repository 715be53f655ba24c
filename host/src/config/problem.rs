//! What is wrong with a config, and where.

use std::{fmt, ops::Range, path::PathBuf};

use serde::Serialize;

use crate::pipeline::clip;
use crate::stages::WasmSettings;

/// A longer line is not quoted: to find its secrets would take too long.
const MAX_LINE: usize = 8 << 10;
/// A message may repeat a key or a value.
const MAX_MESSAGE: usize = 4 << 10;

/// A place in a config file.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Origin {
    pub file: String,
    /// From 1. 0 if the fault is in no one line.
    pub line: usize,
    pub column: usize,
    /// The whole line, unless it is too long to quote.
    pub text: String,
    /// Of the marks under it. 0 if it is not quoted.
    #[serde(skip)]
    width: usize,
}

/// Where a thing is written has no bearing on whether it has changed.
impl PartialEq for Origin {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Origin {
    pub fn whole(file: &str) -> Self {
        Self { file: file.into(), ..Self::default() }
    }

    pub fn at(file: &str, source: &str, span: Range<usize>) -> Self {
        let start = source.floor_char_boundary(span.start);
        let line_start = source[..start].rfind('\n').map_or(0, |at| at + 1);
        let text = source[line_start..].lines().next().unwrap_or_default();
        let end = source.floor_char_boundary(span.end).min(line_start + text.len()).max(start);
        let is_quoted = text.len() <= MAX_LINE;
        let mut shown = masked(if is_quoted { text } else { "" });
        if is_among_headers(&source[..line_start]) {
            shown =
                starred(&shown, shown.find(['=', ':']).map(|at| at + 1..shown.len()).as_slice());
        }
        Self {
            file: file.into(),
            line: source[..start].matches('\n').count() + 1,
            column: source[line_start..start].chars().count() + 1,
            text: shown.replace(char::is_control, " "),
            width: if is_quoted { source[start..end].chars().count().max(1) } else { 0 },
        }
    }
}

/// The line with stars for what may be a secret, even under a misspelt key.
pub(super) fn masked(line: &str) -> String {
    if line.len() > MAX_LINE {
        return format!("({} bytes)", line.len());
    }
    const TELLING: [&str; 10] = [
        "header",
        "pass",
        "pasw",
        "pwd",
        "tok",
        "secret",
        "authorization",
        "api-key",
        "api_key",
        "apikey",
    ];
    let lower = line.to_ascii_lowercase();
    let keys = TELLING.iter().flat_map(|word| lower.match_indices(word));
    let values = keys.filter_map(|(key, _)| {
        let after =
            lower[key..].trim_start_matches(|c: char| c.is_alphanumeric() || "_-.".contains(c));
        let value = after.trim_start_matches([' ', '\t', '"', '\'']).strip_prefix(['=', ':'])?;
        Some(line.len() - value.len())
    });
    let after_key = values.min().map(|value| value..line.len());
    let login = line.rfind('@').and_then(|end| {
        let without_scheme = || line[..end].rfind(['"', '\'', ' ']).map_or(0, |at| at + 1);
        let start = line[..end].find("://").map_or_else(without_scheme, |scheme| scheme + 3);
        (line[..end].contains("://") || line[start..end].contains(':')).then_some(start..end)
    });
    let hidden: Vec<_> = after_key.into_iter().chain(login).chain(url_paths(line)).collect();
    starred(line, &hidden)
}

/// What follows the origin of each URL, even of one that lacks its scheme.
fn url_paths(line: &str) -> impl Iterator<Item = Range<usize>> {
    let values = line.match_indices("url").filter_map(|(key, _)| {
        let value = line[key + 3..].trim_start().strip_prefix('=')?;
        Some(line.len() - value.trim_start_matches([' ', '"', '\'']).len())
    });
    values.chain(line.match_indices("://").map(|(at, _)| at)).filter_map(|start| {
        let url = line[start..].split(['"', '\'']).next()?;
        let host = url.find("://").map_or(0, |scheme| scheme + 3);
        Some(start + host + url[host..].find(['/', '?'])? + 1..start + url.len())
    })
}

/// Whether a table of `headers` is still open at the end of `before`.
fn is_among_headers(before: &str) -> bool {
    before.rsplit_once("headers").is_some_and(|(_, since)| match since.strip_prefix(']') {
        Some(table) => !table.lines().any(|line| line.trim_start().starts_with('[')),
        None => since.matches('{').count() > since.matches('}').count(),
    })
}

fn starred(line: &str, hidden: &[Range<usize>]) -> String {
    // `${NAME}` only says where a secret is.
    let names = line.match_indices("${").filter_map(|(at, _)| {
        let after =
            line[at + 2..].trim_start_matches(|c: char| c.is_ascii_alphanumeric() || c == '_');
        (after.starts_with('}') && !line[..at].ends_with('$')).then(|| at..line.len() - after.len())
    });
    let names = Vec::from_iter(names);
    let mask = |(at, c): (usize, char)| {
        let is_in = |ranges: &[Range<usize>]| ranges.iter().any(|range| range.contains(&at));
        let secret = is_in(hidden) && !is_in(&names) && !" \"'{},".contains(c);
        if secret { '*' } else { c }
    };
    line.char_indices().map(mask).collect()
}

/// One thing that is wrong with a config.
#[derive(Clone, Debug, Serialize)]
pub struct Problem {
    message: String,
    #[serde(flatten)]
    origin: Origin,
}

impl Problem {
    pub(crate) fn new(origin: Origin, message: impl fmt::Display) -> Self {
        Self { message: clip(&message.to_string(), MAX_MESSAGE).into(), origin }
    }

    /// What is wrong, and what to do about it.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The line of the file, counted from 1.
    pub fn line(&self) -> Option<usize> {
        Some(self.origin.line).filter(|&line| line > 0)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Origin { file, line, column, text, width } = &self.origin;
        match (file.as_str(), line) {
            ("", _) => f.write_str(&self.message),
            (_, 0) => write!(f, "{file}: {}", self.message),
            _ if *width == 0 => write!(f, "{file}:{line}:{column}: {}", self.message),
            _ => {
                // A line can be of any length, and a formatter's width cannot.
                let skip = column.saturating_sub(120);
                let text: String = text.chars().skip(skip).take(240).collect();
                let marks = " ".repeat(column - 1 - skip) + &"^".repeat(*width.min(&120));
                write!(
                    f,
                    "{file}:{line}:{column}: {}\n{line:>5} | {text}\n      | {marks}",
                    self.message
                )
            }
        }
    }
}

/// Everything that is wrong with a config.
#[derive(Clone, Debug)]
pub struct ConfigError {
    problems: Vec<Problem>,
    /// The stages that the config names, so that they can be tried in spite of it.
    pub(crate) untried: Vec<(Origin, WasmSettings)>,
    /// Its schemas and Cedar files, as a change to one of them may mend it.
    pub(crate) data_files: Vec<PathBuf>,
}

impl ConfigError {
    pub(crate) fn new(mut problems: Vec<Problem>) -> Self {
        problems.sort_by_key(|problem| (problem.origin.line, problem.origin.column));
        Self { problems, untried: Vec::new(), data_files: Vec::new() }
    }

    pub(super) fn with_data_files(self, plan: &super::Plan) -> Self {
        Self { data_files: plan.data_files(), ..self }
    }

    /// The problems, in the order of the file.
    pub fn problems(&self) -> &[Problem] {
        &self.problems
    }
}

impl From<Problem> for ConfigError {
    fn from(problem: Problem) -> Self {
        Self::new(vec![problem])
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.problems.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for ConfigError {}
