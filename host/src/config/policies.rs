//! `[policies]` and `[machines]`, and the files and names by which actions are judged.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::document::Spot;
use super::plan::{PipelinePlan, Plan, What};
use super::wiring::settings_of;
use super::{ConfigError, Origin, Problem, named, names_in};
use crate::settings::suggest;
use crate::stages::policy::{self, Definition, Native};
use crate::stages::transition::{self, Machine};
use crate::stages::{Builtin, Governance, validate};
use crate::text::read_text;

const CEDAR_ONLY: [&str; 3] = ["entities", "decimals", "trigger"];
const WASM_ONLY: [&str; 6] = ["config", "fuel", "memory", "deadline", "allow-http", "sha256"];

pub(super) fn read(
    root: &Spot<'_>,
    folder: &Path,
) -> (BTreeMap<String, Definition>, BTreeMap<String, Machine>) {
    let policies = named(root, "policies", |_, spot| read_policy(spot, folder));
    let machines = named(root, "machines", |_, spot| read_machine(spot));
    (policies.into_iter().collect(), machines.into_iter().collect())
}

fn read_policy(spot: &Spot<'_>, folder: &Path) -> Option<Definition> {
    let mut policy: Definition = spot.read()?;
    // What seems to be left out may only be misspelt.
    if spot.is_sound() {
        check_parts(&policy, spot);
    }
    match policy.load(folder, read_text) {
        Ok(warning) => warning.into_iter().for_each(|why| spot.near("cedar").warn(why)),
        Err((key, why)) => spot.near(key).error(why),
    }
    Some(policy)
}

fn check_parts(policy: &Definition, spot: &Spot<'_>) {
    for (part, keys) in [("cedar", &CEDAR_ONLY[..]), ("wasm", &WASM_ONLY)] {
        let strays = keys.iter().filter_map(|key| Some((key, spot.get(key)?)));
        for (key, at) in strays.filter(|_| spot.get(part).is_none()) {
            at.key_error(format_args!("`{key}` applies only to a policy with `{part}`"));
        }
    }
    let has_code = spot.get("wasm").is_some() || spot.get("trigger").is_some();
    match spot.get("cedar") {
        Some(_) if has_code && policy.trigger().is_empty() => {
            spot.get("trigger").unwrap_or(spot.near("wasm")).error(
                "say upon which decisions of the Cedar rules the code runs, as in `trigger = \"warn\"`",
            );
        }
        Some(_) if !has_code => spot.get("state").iter().for_each(|state| {
            state.key_error("`state` applies only to a policy with code; Cedar cannot read it");
        }),
        _ if policy.awaits_native() => spot.near("trigger").warn(
            "this policy has no `wasm`, so it blocks when its code is needed, unless the program gives that code",
        ),
        _ => {}
    }
}

fn read_machine(spot: &Spot<'_>) -> Option<Machine> {
    let machine: Machine = spot.read()?;
    if !spot.is_sound() {
        return Some(machine);
    }
    let (initial, targets) = (machine.initial.0.as_str(), machine.targets());
    let sources = || machine.moves.keys().map(|state| state.0.as_str());
    if machine.after(initial).next().is_none() {
        let hint = suggest(initial, sources().filter(|state| *state != initial));
        spot.near("initial").error(format_args!("no move leaves `{initial}`{hint}"));
        return Some(machine);
    }
    // Entities may still be in a state that an earlier config led to.
    for state in sources().filter(|state| *state != initial && !targets.contains(state)) {
        let hint = suggest(state, targets.iter().copied());
        spot.near("moves").near(state).warn(format_args!("no move leads to `{state}`{hint}"));
    }
    Some(machine)
}

/// Also reads the schemas.
pub(super) fn check(plan: &mut Plan, root: &Spot<'_>) {
    let mut used = BTreeSet::new();
    for pipeline in &mut plan.pipelines {
        let spot = root.near("pipelines").near(&pipeline.name);
        for (stage, entry) in pipeline.stages.iter_mut() {
            let spot = settings_of(&spot, stage);
            match &mut entry.what {
                What::Builtin(Builtin::Validate(Some(validate))) if spot.is_sound() => {
                    match validate.load(&plan.folder, read_text) {
                        Ok(warning) => warning.into_iter().for_each(|why| spot.warn(why)),
                        Err(why) => spot.near("schema").error(why),
                    }
                }
                What::Builtin(Builtin::Policy(Some(policy))) => {
                    check_names(policy, &spot, root);
                    used.extend(policy.names().map(String::from));
                }
                What::Builtin(Builtin::Transition(Some(transition))) => {
                    check_transition(transition, &plan.governance, &spot, root);
                }
                _ => {}
            }
        }
    }
    for name in plan.governance.policies.keys().filter(|name| !used.contains(*name)) {
        let spot = root.near("policies").near(name);
        spot.warn(format_args!("this has no effect, as no action has `policy = \"{name}\"`"));
    }
}

fn check_names(policy: &policy::Settings, spot: &Spot<'_>, root: &Spot<'_>) {
    let defined = names_in(root, "policies");
    for (at, name) in policy.names().enumerate() {
        if policy.names().take(at).any(|earlier| earlier == name) {
            spot.item(at).error(format_args!("`{name}` is named twice"));
        } else if !defined.contains(&name) {
            spot.item(at).warn(format_args!(
                "there is no `[policies.{name}]`, so this blocks every invocation unless the program gives it{}",
                suggest(name, defined.iter().copied())
            ));
        }
    }
}

fn check_transition(
    transition: &transition::Settings,
    governance: &Governance,
    spot: &Spot<'_>,
    root: &Spot<'_>,
) {
    let (name, defined) = (transition.machine(), names_in(root, "machines"));
    if transition.entity.fixed() == Some("") {
        spot.near("entity").error("the entity needs an id, such as \"{/id}\"");
    }
    if !defined.contains(&name) {
        let hint = match defined[..] {
            [] => format!("; add `[machines.{name}]` with its `initial` and `moves`"),
            _ => suggest(name, defined),
        };
        return spot.near("machine").error(format_args!("no machine `{name}`{hint}"));
    }
    let machine = governance.machines.get(name);
    let targets =
        machine.filter(|_| root.near("machines").near(name).is_sound()).map(Machine::targets);
    if let Some((to, targets)) = transition.to.fixed().zip(targets)
        && !targets.contains(to)
    {
        let hint = suggest(to, targets);
        spot.near("to").error(format_args!("no move of machine `{name}` leads to `{to}`{hint}"));
    }
}

impl PipelinePlan {
    fn schemas(&self) -> impl Iterator<Item = &validate::Settings> {
        self.stages.iter().filter_map(|(_, entry)| match entry.builtin()? {
            Builtin::Validate(settings) => settings.as_ref(),
            _ => None,
        })
    }
}

impl Plan {
    /// The schemas and Cedar files that it is made from, or would be if they could be read.
    pub fn data_files(&self) -> Vec<PathBuf> {
        let schemas = self.pipelines.iter().flat_map(PipelinePlan::schemas);
        let cedar = self.governance.policies.values().flat_map(Definition::data_files);
        let cedar = cedar.map(|file| self.folder.join(file));
        schemas.flat_map(validate::Settings::files).cloned().chain(cedar).collect()
    }

    /// Reads those files again, for a config whose own text is not in a file.
    pub fn reread_data(&mut self) -> Result<(), ConfigError> {
        let mut problems = Vec::new();
        for policy in self.governance.policies.values_mut() {
            let error = policy.load(&self.folder, read_text).err();
            problems.extend(error.map(|(_, why)| Problem::new(Origin::default(), why)));
        }
        for (_, entry) in self.pipelines.iter_mut().flat_map(|it| it.stages.iter_mut()) {
            if let What::Builtin(Builtin::Validate(Some(validate))) = &mut entry.what {
                let error = validate.load(&self.folder, read_text).err();
                problems.extend(error.map(|why| Problem::new(entry.origin.clone(), why)));
            }
        }
        match problems.is_empty() {
            true => Ok(()),
            false => Err(ConfigError::new(problems).with_data_files(self)),
        }
    }

    /// Makes a program's stage the code of a policy. An error leaves the plan as it was.
    pub fn add_policy(&mut self, name: &str, native: Native) -> Result<(), String> {
        let policies = &mut self.governance.policies;
        if let Some(defined) = policies.get_mut(name) {
            return defined
                .adopt(native)
                .map_err(|why| format!("cannot add policy `{name}`: {why}"));
        }
        policies.insert(name.into(), Definition::of_native(native));
        Ok(())
    }
}
