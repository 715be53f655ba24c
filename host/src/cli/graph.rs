//! Draws the graph of a config, as text and as Mermaid.

use std::collections::BTreeSet;

use super::escaped;
use crate::config::Plan;
use crate::connectors::{Address, Condition};
use crate::stages::Builtin;

/// A condition on a name with one of these may well compare with a secret.
const TELLING: [&str; 7] =
    ["authorization", "cookie", "key", "pass", "secret", "signature", "token"];

pub(super) struct Graph {
    /// The pipelines come first, in the order of the plan.
    nodes: Vec<(Shape, String)>,
    edges: Vec<Edge>,
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Input,
    Pipeline,
    Destination,
}

struct Edge {
    from: usize,
    to: usize,
    label: String,
    errors: bool,
}

impl Graph {
    /// `written` is the text of the config.
    pub fn of(plan: &Plan, written: &str) -> Self {
        let nodes = plan.pipelines.iter().map(|it| (Shape::Pipeline, it.name.clone())).collect();
        let mut graph = Self { nodes, edges: Vec::new() };
        let secrets = from_environment(written);
        for (at, pipeline) in plan.pipelines.iter().enumerate() {
            let ticks = pipeline.ticking().map(|stage| format!("tick:{stage}"));
            let action = pipeline.is_action().then(|| format!("invoke:{}", pipeline.intake.kind));
            let inputs = action.into_iter().chain(pipeline.from.iter().map(ToString::to_string));
            for input in inputs.chain(ticks) {
                let from = graph.node(Shape::Input, &input);
                graph.edges.push(Edge { from, to: at, label: String::new(), errors: false });
            }
            let steps = pipeline.saga().into_iter().flat_map(|saga| saga.actions());
            for step in BTreeSet::from_iter(steps).into_iter().filter_map(|kind| plan.action(kind))
            {
                let to = graph.node(Shape::Pipeline, &step.name);
                graph.edges.push(Edge { from: at, to, label: "saga".into(), errors: false });
            }
            for (stage, target) in pipeline.targets() {
                let to = match &target.address {
                    Address::Pipeline(name) => graph.node(Shape::Pipeline, name),
                    address => graph.node(Shape::Destination, &address.to_string()),
                };
                let label = [
                    (stage != "notify").then(|| stage.to_owned()),
                    target.name.clone(),
                    target.when.as_ref().map(|when| describe(when, &secrets)),
                ];
                let label = label.into_iter().flatten().collect::<Vec<_>>().join(", ");
                graph.edges.push(Edge { from: at, to, label, errors: false });
            }
            if let Some(Builtin::Adapters(Some(adapters))) = pipeline.builtin("adapters") {
                for adapter in &adapters.adapters.0 {
                    let to = graph.node(Shape::Destination, &format!("adapter:{}", adapter.name));
                    graph.edges.push(Edge { from: at, to, label: String::new(), errors: false });
                }
            }
            if let Some(name) = &pipeline.flow.errors_to {
                let to = graph.node(Shape::Pipeline, name);
                graph.edges.push(Edge { from: at, to, label: "errors".into(), errors: true });
            }
        }
        graph
    }

    /// Inputs of the same name are not the same: each pipeline has its own.
    fn node(&mut self, shape: Shape, name: &str) -> usize {
        let known = self.nodes.iter().position(|node| node.0 == shape && node.1 == name);
        known.filter(|_| shape != Shape::Input).unwrap_or_else(|| {
            self.nodes.push((shape, name.into()));
            self.nodes.len() - 1
        })
    }

    /// A tree for each input. What follows a pipeline is drawn once.
    pub fn text(&self) -> Vec<String> {
        let (mut lines, mut drawn) = (Vec::new(), BTreeSet::new());
        for (at, (_, name)) in self.nodes.iter().enumerate().filter(|(_, it)| it.0 == Shape::Input)
        {
            lines.push(escaped(name));
            self.branches(at, "", &mut drawn, &mut lines);
        }
        lines
    }

    fn branches(
        &self,
        from: usize,
        indent: &str,
        drawn: &mut BTreeSet<usize>,
        lines: &mut Vec<String>,
    ) {
        let mut edges = self.edges.iter().filter(|edge| edge.from == from).peekable();
        while let Some(Edge { to, label, .. }) = edges.next() {
            let (fork, below) = if edges.peek().is_some() { ('├', '│') } else { ('└', ' ') };
            let (shape, name) = &self.nodes[*to];
            let mut line = format!("{indent}{fork}─> {name}");
            if !label.is_empty() {
                line += &format!(" [{label}]");
            }
            if *shape == Shape::Pipeline && !drawn.insert(*to) {
                lines.push(escaped(&line) + " (see above)");
            } else {
                lines.push(escaped(&line));
                self.branches(*to, &format!("{indent}{below}   "), drawn, lines);
            }
        }
    }

    pub fn mermaid(&self) -> String {
        // Numbered, since a name such as `end` would be taken for a keyword.
        let nodes = self.nodes.iter().enumerate().map(|(at, (shape, name))| match shape {
            Shape::Input => format!("n{at}([{}])", quoted(name)),
            Shape::Pipeline => format!("n{at}[{}]", quoted(name)),
            Shape::Destination => format!("n{at}[({})]", quoted(name)),
        });
        let edges = self.edges.iter().map(|Edge { from, to, label, errors }| {
            let arrow = if *errors { "-.->" } else { "-->" };
            let label =
                if label.is_empty() { String::new() } else { format!("|{}|", quoted(label)) };
            format!("n{from} {arrow}{label} n{to}")
        });
        nodes.chain(edges).fold("flowchart LR".into(), |all, line| all + "\n  " + &line)
    }
}

/// The values that a config takes from the environment.
fn from_environment(written: &str) -> Vec<String> {
    let names = written.split("${").skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
    names.filter_map(|name| std::env::var(name).ok()).filter(|value| !value.is_empty()).collect()
}

fn describe(when: &Condition, secrets: &[String]) -> String {
    let tests = when.0.iter().map(|(field, patterns)| {
        let name = field.to_string().to_lowercase();
        let telling = TELLING.iter().any(|word| name.contains(word));
        let shown = patterns.0.iter().map(|pattern| {
            let hidden = telling || secrets.iter().any(|secret| pattern.contains(secret));
            if hidden { "(hidden)" } else { pattern }
        });
        format!("{field} = {}", shown.collect::<Vec<_>>().join(" or "))
    });
    format!("when {}", tests.collect::<Vec<_>>().join(" and "))
}

/// With an entity for whatever Mermaid, Markdown or HTML might act on.
fn quoted(text: &str) -> String {
    let safe = |c: char| match c.is_alphanumeric() || " .,:/=-".contains(c) {
        true => c.to_string(),
        false => format!("#{};", u32::from(c)),
    };
    format!("\"{}\"", escaped(text).chars().map(safe).collect::<String>())
}
