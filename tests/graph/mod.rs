//! Pipelines joined into a graph, through the real binary.

mod check;
mod conditions;
mod interval;
mod shapes;

use crate::support::Project;

fn config(text: &str) -> String {
    format!("node.name = 'edge'\n{text}\n")
}

fn node(text: &str) -> Project {
    Project::new(&config(text))
}
