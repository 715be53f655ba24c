//! Runs a page's commands from top to bottom.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use std::{fs, thread};

use regex::{Captures, Regex};

use super::page::Block;
use super::shell::Shell;
use super::shown::steps;
use super::{Faults, Page, configs};
use crate::support::mosquitto::free_port;
use crate::support::{PATIENCE, Project};

/// What would change the machine, or reach a server that the page has not started.
const OUTSIDE: &str = r"(?x)
    \b(sudo|cargo|rustup|pip|npm|apt|apt-get|systemctl|docker|git)\s
    | scripts/ | /etc/ | /usr/ | /var/ | /opt/ | ~/ | \$HOME | \$\{?XDG_
    | ://";

struct Session {
    shell: Shell,
    /// A free port for each that the page names.
    ports: BTreeMap<String, u16>,
}

/// It stops at the first fault, as the rest depends on what came before.
pub fn check(page: &Page) -> Faults {
    let Some(first) = page.blocks.iter().find(|block| block.is_run()) else { return Vec::new() };
    let project = Project::empty();
    let first = first.text.trim_start_matches("$ ");
    if !first.starts_with("stagehost init") && !first.starts_with("mkdir") {
        project.call(&["init", "."]).expect(0);
    }
    let mut session = Session { shell: Shell::open(&project.path("")), ports: BTreeMap::new() };
    let fault = |block: &Block| session.follow(block).err().map(|why| block.fault(why));
    page.blocks.iter().find_map(fault).into_iter().collect()
}

impl Session {
    fn follow(&mut self, block: &Block) -> Result<(), String> {
        if let Some(file) = block.value("file=") {
            return self.save(file, block);
        }
        for step in steps(block).into_iter().filter(|_| block.is_run()) {
            stays_inside(&step.command)?;
            let (command, start) = (self.on_free_ports(&step.command), Instant::now());
            let (mut status, mut printed) = self.shell.run(&command);
            while block.language == "until" && status != Some(0) && start.elapsed() < PATIENCE {
                thread::sleep(Duration::from_millis(50));
                (status, printed) = self.shell.run(&command);
            }
            if status != Some(step.status()) || !step.may_print(&self.on_shown_ports(&printed)) {
                let end = status.map_or("did not end".into(), |it| format!("ended with {it}"));
                return Err(format!("`{command}` {end}, and printed:\n{printed}"));
            }
        }
        Ok(())
    }

    /// By rename, so that a running node never sees half of it.
    fn save(&mut self, file: &str, block: &Block) -> Result<(), String> {
        let text = match block.language.as_str() {
            "toml" => configs::completed(block)?,
            _ => block.text.clone(),
        };
        let path = std::path::Path::new(self.shell.run("pwd").1.trim_end()).join(file);
        let draft = path.with_extension("draft");
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&draft, self.on_free_ports(&text)).unwrap();
        fs::rename(draft, path).map_err(|why| why.to_string())
    }

    fn on_free_ports(&mut self, text: &str) -> String {
        let port = Regex::new(r"(127\.0\.0\.1:|-p )(\d{4,5})\b").unwrap();
        let moved = |found: &Captures<'_>| {
            format!("{}{}", &found[1], self.ports.entry(found[2].into()).or_insert_with(free_port))
        };
        port.replace_all(text, moved).into()
    }

    fn on_shown_ports(&self, text: &str) -> String {
        self.ports.iter().fold(text.into(), |text: String, (shown, free)| {
            text.replace(&format!("127.0.0.1:{free}"), &format!("127.0.0.1:{shown}"))
        })
    }
}

fn stays_inside(command: &str) -> Result<(), String> {
    let harmless = command.replace("://127.0.0.1:", "").replace("$PATH:/usr/sbin", "");
    let outside = Regex::new(OUTSIDE).unwrap().is_match(&harmless);
    let to_any_broker = command.contains("mosquitto") && !command.contains(" -p ");
    if outside || to_any_broker {
        return Err(format!("`{command}` reaches outside the test; mark its block `parse-only`"));
    }
    Ok(())
}
