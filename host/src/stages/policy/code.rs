//! A policy that is a stage: Wasm, or the program's own.

use serde_json::{Value, json};

use super::{Definition, ruling::Ruling};
use crate::pipeline::invocation::Decision;
use crate::pipeline::{Context, Failure, Seat, Stage, Verdict};
use crate::stages::{Inner, Site};

pub(super) struct Code {
    seat: Seat,
    stage: Box<dyn Stage>,
    /// What the evidence of each call starts from.
    evidence: Value,
}

impl Code {
    pub fn new(name: &str, of: &Definition, site: &mut dyn Site) -> Result<Option<Self>, String> {
        let wasm = of.wasm();
        let (what, evidence) = match (&wasm, of.native()) {
            (Some(wasm), _) => {
                (Inner::Wasm(wasm), json!({ "kind": "wasm", "file": wasm.path.to_string_lossy() }))
            }
            (None, Some(native)) => (
                Inner::Native(&native.stage),
                json!({ "kind": "native", "version": native.version }),
            ),
            (None, None) => return Ok(None),
        };
        // No stage can have such a name.
        let (seat, stage) = site.aside(&format!("policy:{name}"), of.state(), what)?;
        Ok(Some(Self { seat, stage, evidence }))
    }

    /// `data` is what triggered it, in a hybrid. It fails only if it is to be asked again.
    pub fn rule(
        &mut self,
        name: &str,
        data: Option<&Ruling>,
        cx: &mut Context<'_>,
    ) -> Result<Ruling, Failure> {
        let answer = cx.consult(&self.seat, |cx| {
            let message = cx.trusted().0;
            message.set_meta("host.policy", Some(name));
            if let Some(data) = data {
                message.set_meta("host.data-decision", Some(data.decision.as_str()));
                message.set_meta("host.data-reason", data.reason().as_deref());
            }
            self.stage.process(cx)
        });
        let mut evidence = self.evidence.clone();
        let files = &cx.underway()?.record.facts.files;
        if let Some((_, sha256)) = files.iter().rfind(|(stage, _)| *stage == self.seat.name) {
            evidence["sha256"] = sha256.as_str().into();
        }
        evidence["verdict"] = answer.verdict.as_str().into();
        let warnings = answer.warnings.iter().map(String::as_str);
        Ok(match answer.verdict {
            Verdict::Continue if answer.warnings.is_empty() => {
                Ruling::new(Decision::Pass, [], evidence)
            }
            Verdict::Continue => Ruling::new(Decision::Warn, warnings, evidence),
            Verdict::Drop(reason) => Ruling::new(Decision::Block, [&*reason], evidence),
            // It has not been judged, and is taken up again after the next start.
            Verdict::Fail(failure) if failure == Failure::halted() => return Err(failure),
            // Nor has one that gives way to another worker, whose leg is run again.
            Verdict::Fail(failure) if failure == Failure::crossed() => return Err(failure),
            Verdict::Fail(failure) => Ruling::broken([failure.to_string()], evidence),
        })
    }
}
