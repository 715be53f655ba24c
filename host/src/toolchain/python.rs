//! Python, with componentize-py.

use std::fs;

use anyhow::{Context, Result};

use super::{Language, Project};

pub(super) const PYTHON: Language = Language {
    name: "python",
    marker: "stage.py",
    template: files![
        "python/template/stage.py" => "stage.py",
        "python/template/cases.toml" => "cases.toml",
        "python/template/README.md" => "README.md",
        "python/template/gitignore" => ".gitignore",
    ],
    sdk: files![
        "../wit/stage.wit" => "stagehost/stage.wit",
        "python/stagehost/__init__.py" => "stagehost/__init__.py",
        "python/stagehost/_app.py" => "stagehost/_app.py",
        "python/stagehost/_config.py" => "stagehost/_config.py",
        "python/stagehost/_json.py" => "stagehost/_json.py",
        "python/stagehost/_message.py" => "stagehost/_message.py",
        "python/stagehost/_report.py" => "stagehost/_report.py",
        "python/stagehost/_stage.py" => "stagehost/_stage.py",
        "python/stagehost/_wit.py" => "stagehost/_wit.py",
        "python/stagehost/host.py" => "stagehost/host.py",
        "python/stagehost/state.py" => "stagehost/state.py",
    ],
    uses_sdk: |_| true,
    recipe,
};

fn recipe(project: &Project<'_>) -> Result<Vec<u8>> {
    let mut tool =
        project.tool(&[&["componentize-py"]], "--version", "pip install componentize-py")?;
    let source = fs::read(project.dir.join(PYTHON.marker)).context("cannot read stage.py")?;
    let world = super::world(ticks(&String::from_utf8_lossy(&source)));
    let built = project.scratch("stage.wasm");
    // An error in stage.py would be followed by a page of the tool's own frames.
    tool.env("RUST_LIB_BACKTRACE", "0");
    tool.args(["--quiet", "--wit-path", "stagehost/stage.wit", "--world", world]);
    project.run(tool.args(["componentize", "stagehost._app", "--output"]).arg(&built))?;
    fs::read(&built).context("componentize-py wrote no component")
}

/// The world must be chosen before any Python runs. The SDK stops the build if this misses a tick.
fn ticks(source: &str) -> bool {
    source
        .lines()
        .filter_map(|line| line.split('#').next()?.trim().strip_prefix('@'))
        .any(|decorator| decorator.rsplit('.').next() == Some("tick"))
}

#[cfg(test)]
mod tests {
    use super::ticks;

    #[test]
    fn finds_the_tick_decorator() {
        for source in ["@tick\r\ndef f(): ...", "x = 1\n  @stagehost.tick  # each second"] {
            assert!(ticks(source), "{source}");
        }
        for source in ["# @tick", "@ticket", "from stagehost import tick", "@stage  # no.tick"] {
            assert!(!ticks(source), "{source}");
        }
    }
}
