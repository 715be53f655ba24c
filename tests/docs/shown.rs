//! The commands of a block, and the output that it shows for them.

use std::sync::LazyLock;

use regex::Regex;

use super::page::Block;

pub struct Step {
    pub command: String,
    /// Only a `console` block shows any.
    output: Option<String>,
    numbers_vary: bool,
}

pub fn steps(block: &Block) -> Vec<Step> {
    let (is_console, numbers_vary) = (block.language == "console", block.has("varies"));
    let mut steps: Vec<Step> = Vec::new();
    for line in block.text.lines() {
        let start = if is_console { line.strip_prefix("$ ") } else { Some(line) };
        match (steps.last_mut(), start) {
            (Some(step), _) if step.goes_on_with(line) => step.command += &format!("\n{line}"),
            (Some(Step { output: Some(output), .. }), None) => *output += &format!("{line}\n"),
            // Output with no command before it is run as one, and fails.
            _ => steps.push(Step {
                command: start.unwrap_or(line).into(),
                output: is_console.then(String::new),
                numbers_vary,
            }),
        }
    }
    steps
}

impl Step {
    fn goes_on_with(&self, line: &str) -> bool {
        let is_inner = line.starts_with(' ') || ["done", "fi", "}"].contains(&line);
        self.command.ends_with('\\') || (self.output.is_none() && is_inner)
    }

    pub fn status(&self) -> i32 {
        self.command.rsplit_once("# exits ").map_or(0, |(_, status)| status.parse().unwrap())
    }

    pub fn may_print(&self, printed: &str) -> bool {
        let Some(shown) = &self.output else { return true };
        let line = |line: &str| match line {
            "..." => "(.*\n)*".into(),
            _ => regex::escape(line).replace('…', ".*") + "\n",
        };
        let pattern: String = self.steady(shown).lines().map(line).collect();
        Regex::new(&format!("^{pattern}$")).unwrap().is_match(&self.steady(printed))
    }

    /// The text without what differs from run to run.
    fn steady(&self, text: &str) -> String {
        static LOGGED: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"^\S+Z +INFO ").unwrap());
        static NUMBER: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\d+(\.\d+)?").unwrap());
        static UNSTEADY: LazyLock<Regex> = LazyLock::new(|| {
            let key = r"[A-Za-z0-9+/]{43}=";
            let hash = r"\b[0-9a-f]{12,}\b";
            let time = r"(\d{4}-\d\d-\d\dT)?\d\d:\d\d:\d\d(\.\d+)?Z?";
            let duration = r"\b(\d+m )?\d+(\.\d+)?[nµum]?s\b";
            Regex::new(&[key, hash, time, duration].join("|")).unwrap()
        });
        let lines = text.lines().filter(|line| !LOGGED.is_match(line));
        let text: String = lines
            .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n")
            .collect();
        let text = UNSTEADY.replace_all(&text, "~");
        if self.numbers_vary { NUMBER.replace_all(&text, "~").into() } else { text.into() }
    }
}
