//! The commands of blocks that cannot be run.

use regex::Regex;

use super::shown::steps;
use super::{Faults, Page};
use crate::support::{Process, Project, repo};

/// `stagehost` where a command starts, and its words up to whatever ends one.
const COMMAND: &str = r#"(?xm)
    (?: ^ | [|&;(] | \bsudo (?:\s-\w\s\S+)* ) \s* (?:\w+=\S+\s+)* (?:\S*/)? stagehost \x20
    ( (?: '[^']*' | "[^"]*" | [^|&;<>()\#'"\n] )*? ) (?: \s\d> | [|&;<>()\#] | $ )"#;

pub fn check(page: &Page) -> Faults {
    let (command, script) = (Regex::new(COMMAND).unwrap(), Regex::new(r"scripts/[\w.-]+").unwrap());
    let mut faults = Faults::new();
    for block in page.blocks.iter().filter(|block| block.has("parse-only")) {
        for line in steps(block).iter().map(|step| step.command.replace("\\\n", " ")) {
            let refused = command.captures_iter(&line).filter_map(|it| parse(&it[1]).err());
            let missing = script.find_iter(&line).filter(|it| !repo(it.as_str()).exists());
            let missing = missing.map(|it| format!("there is no {}", it.as_str()));
            faults.extend(refused.chain(missing).map(|why| block.fault(why)));
        }
    }
    faults
}

/// The program reads its log format right after its arguments, so a wrong one stops it there.
fn parse(arguments: &str) -> Result<(), String> {
    let arguments = Regex::new("--log-format[ =](text|json)").unwrap().replace(arguments, "");
    let words = shlex::split(&arguments).ok_or("a quote is not closed")?;
    let project = Project::empty();
    let mut command = project.command(&[]);
    command.args(words).env("STAGEHOST_LOG_FORMAT", "unfit");
    let ended = Process::spawn(command).finish();
    match ended.status == Some(0) || ended.log.contains("STAGEHOST_LOG_FORMAT is `unfit`") {
        true => Ok(()),
        false => Err(format!("`stagehost {arguments}`: {}", ended.log)),
    }
}
