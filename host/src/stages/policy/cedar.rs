//! A policy that is data: Cedar's rules, and what their answer comes to.

use std::collections::HashMap;
use std::{fmt, path::Path};

use cedar_policy::{AuthorizationError, Authorizer, Effect, PolicyId, PolicySet, Response};
use miette::Diagnostic;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::request::{Question, World};
use super::ruling::{MAX_LISTED, Ruling};
use crate::message::Pointer;
use crate::pipeline::STAGE_STACK;
use crate::pipeline::invocation::Decision;
use crate::settings::Size;

/// Of one expression. Cedar recurses, and has no limit of its own.
const MAX_DEPTH: usize = 100;
/// Its parser can take two thousand times the room of the text, before it looks at the depth.
const MAX_TEXT: Size = Size(256 << 10);

pub(super) struct Cedar {
    rules: Rules,
    world: World,
    decimals: Vec<Pointer>,
    authorizer: Authorizer,
    /// What the evidence of each call starts from. It tells one version of the files from another.
    evidence: Value,
}

#[derive(Default)]
pub(super) struct Rules {
    sha256: String,
    deciding: PolicySet,
    /// They are asked apart, since to Cedar any `forbid` denies.
    warning: PolicySet,
    labels: HashMap<PolicyId, Label>,
}

/// Ordered as in the file.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Label {
    at: usize,
    /// Its `@id`, or else Cedar's name for it.
    name: String,
    reason: String,
}

impl Rules {
    pub fn parse(file: &str, text: &str) -> Result<Self, String> {
        if text.len() > MAX_TEXT.bytes() {
            return Err(format!(
                "{file}: it is over {MAX_TEXT}; move lists to `entities`, or split it"
            ));
        }
        let parse = || Self::sort(file, &parse(file, text)?);
        let rules = std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(STAGE_STACK);
            let thread = thread.spawn_scoped(scope, parse).map_err(|error| error.to_string())?;
            thread.join().map_err(|_| format!("{file}: Cedar's parser failed on it"))?
        })?;
        Ok(Self { sha256: hex::encode(Sha256::digest(text)), ..rules })
    }

    fn sort(file: &str, all: &PolicySet) -> Result<Self, String> {
        if all.num_of_templates() > 0 {
            return Err(format!(
                "{file}: a rule with `?principal` or `?resource` would never apply"
            ));
        }
        let mut rules = Self::default();
        let mut names = std::collections::HashSet::new();
        for at in 0..all.num_of_policies() {
            let id = PolicyId::new(format!("policy{at}"));
            let rule = all.policy(&id).ok_or_else(|| format!("{file}: Cedar has lost `{id}`"))?;
            let said = |key| rule.annotation(key).filter(|text| !text.is_empty());
            let name = said("id").unwrap_or(id.as_ref());
            if !names.insert(name.to_owned()) {
                return Err(format!("{file}: two rules have the id `{name}`"));
            }
            let set = match (rule.annotation("warn"), rule.effect()) {
                (None, _) => &mut rules.deciding,
                (Some(_), Effect::Forbid) => &mut rules.warning,
                (Some(_), Effect::Permit) => {
                    return Err(format!(
                        "{file}: `{name}` is a `permit`; `@warn` goes on a `forbid`"
                    ));
                }
            };
            set.add(rule.clone()).map_err(|error| format!("{file}: {error}"))?;
            let reason = said("warn").or(said("reason")).unwrap_or(name).into();
            rules.labels.insert(id.clone(), Label { at, name: name.into(), reason });
        }
        Ok(rules)
    }

    pub fn may_permit(&self) -> bool {
        self.deciding.policies().any(|rule| rule.effect() == Effect::Permit)
    }

    /// The rules that an answer rests on.
    fn behind(&self, answer: &Response) -> Vec<&Label> {
        let mut labels: Vec<_> =
            answer.diagnostics().reason().filter_map(|id| self.labels.get(id)).collect();
        labels.sort_unstable();
        labels
    }

    fn explain(&self, error: &AuthorizationError) -> String {
        let AuthorizationError::PolicyEvaluationError(error) = error;
        let name = self.labels.get(error.policy_id()).map_or("", |label| &label.name);
        format!("rule `{name}`: {}", error.inner())
    }
}

fn parse(file: &str, text: &str) -> Result<PolicySet, String> {
    PolicySet::from_str_with_depth_limit(text, MAX_DEPTH).map_err(|error| {
        let label = error.labels().and_then(|mut labels| labels.next());
        let place = label.as_ref().map_or(String::new(), |label| {
            let before = &text[..text.floor_char_boundary(label.offset())];
            let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
            format!(":{}:{column}", before.matches('\n').count() + 1)
        });
        let expected = label.as_ref().and_then(|label| label.label()).map(String::from);
        let hints = expected.into_iter().chain(error.help().map(|help| help.to_string()));
        let lookalike = label.as_ref().map(|label| crate::text::hint_at(text, label.offset()));
        hints.fold(format!("{file}{place}: {error}"), |all, hint| format!("{all}; {hint}"))
            + &lookalike.unwrap_or_default()
    })
}

impl Cedar {
    pub fn new(file: &Path, rules: Rules, world: World, decimals: &[Pointer]) -> Self {
        let mut evidence =
            json!({ "kind": "cedar", "file": file.to_string_lossy(), "sha256": rules.sha256 });
        if let Some(sha256) = world.sha256() {
            evidence["entities_sha256"] = sha256.into();
        }
        Self { rules, world, decimals: decimals.into(), authorizer: Authorizer::new(), evidence }
    }

    pub fn rule(&self, question: &mut Question<'_>) -> Ruling {
        let mut evidence = self.evidence.clone();
        let (request, setting) = match question.put(&self.world, &self.decimals) {
            Ok(asked) => asked,
            Err(why) => return Ruling::broken([why], evidence),
        };
        let ask = |rules| self.authorizer.is_authorized(&request, rules, &setting.entities);
        let answer = ask(&self.rules.deciding);
        let advice = (!self.rules.warning.is_empty()).then(|| ask(&self.rules.warning));
        let deciding = self.rules.behind(&answer);
        let warning = advice.as_ref().map_or(Vec::new(), |advice| self.rules.behind(advice));
        evidence["rules"] = names(&deciding);
        if !warning.is_empty() {
            evidence["warning_rules"] = names(&warning);
        }
        // Cedar skips a rule that errs, and it may be the one that would have forbidden this.
        let errors = [&answer].into_iter().chain(&advice).flat_map(|it| it.diagnostics().errors());
        let mut errors = errors.map(|error| self.rules.explain(error)).peekable();
        if errors.peek().is_some() {
            return Ruling::broken(errors, evidence);
        }
        let (decision, behind) = match answer.decision() {
            cedar_policy::Decision::Allow if warning.is_empty() => (Decision::Pass, warning),
            cedar_policy::Decision::Allow => (Decision::Warn, warning),
            cedar_policy::Decision::Deny if deciding.is_empty() => {
                return Ruling::new(Decision::Block, ["not_permitted"], evidence);
            }
            cedar_policy::Decision::Deny => (Decision::Block, deciding),
        };
        Ruling::new(decision, behind.iter().map(|label| label.reason.as_str()), evidence)
    }
}

fn names(labels: &[&Label]) -> Value {
    labels.iter().take(MAX_LISTED).map(|label| label.name.as_str()).collect()
}

impl PartialEq for Cedar {
    fn eq(&self, other: &Self) -> bool {
        self.evidence == other.evidence && self.decimals == other.decimals
    }
}

impl fmt::Debug for Cedar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.evidence.fmt(f)
    }
}
