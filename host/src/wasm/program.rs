//! A compiled file that is known to be a stage.

use std::ops::Deref;
use std::sync::Arc;

use wasmtime::component::types::ComponentItem;
use wasmtime::component::{
    Component, ComponentExportIndex, ComponentNamedList, InstancePre, Lift, Lower,
};

use super::host::{Answer, Host};
use super::log::printable;
use super::{LoadError, Runtime};

pub(super) const PACKAGE: &str = "stagehost:stage";
pub(super) const VERSION: &str = "1.0.0";

/// What `init` and `tick` return.
pub(super) type Done = (Result<(), String>,);

/// Compiled code, linked and checked against the WIT. Cloning one is cheap.
#[derive(Clone)]
pub(crate) struct Program(pub(super) Arc<Linked>);

pub(crate) struct Linked {
    pub(super) runtime: Runtime,
    pub(super) pre: InstancePre<Host>,
    pub(super) exports: Exports,
    sha256: [u8; 32],
    imports: Box<[String]>,
}

pub(super) struct Exports {
    pub init: ComponentExportIndex,
    pub process: ComponentExportIndex,
    pub tick: Option<ComponentExportIndex>,
}

impl Deref for Program {
    type Target = Linked;

    fn deref(&self) -> &Linked {
        &self.0
    }
}

impl Program {
    /// Of the file as it was given.
    pub fn sha256(&self) -> [u8; 32] {
        self.sha256
    }

    pub fn has_timer(&self) -> bool {
        self.exports.tick.is_some()
    }

    /// The interfaces that it imports, such as `wasi:cli/stdout@0.2.6`.
    pub fn imports(&self) -> &[String] {
        &self.imports
    }

    pub fn uses_http(&self) -> bool {
        self.imports.iter().any(|name| name.starts_with("wasi:http/outgoing-handler@"))
    }

    pub fn uses_state(&self) -> bool {
        self.imports.iter().any(|name| name.starts_with(&format!("{PACKAGE}/state@")))
    }

    pub(super) fn link(
        runtime: &Runtime,
        component: &Component,
        sha256: [u8; 32],
    ) -> Result<Self, LoadError> {
        let engine = runtime.linker.engine();
        let shape = component.component_type();
        let imports: Vec<_> = shape.imports(engine).map(|(name, _)| name).collect();
        let exported: Vec<_> = shape.exports(engine).map(|(name, _)| name).collect();
        check_world(&imports, &exported)?;
        Ok(Self(Arc::new(Linked {
            exports: Exports::find(component)?,
            pre: runtime.linker.instantiate_pre(component).map_err(unlinked)?,
            runtime: runtime.clone(),
            sha256,
            imports: imports.into_iter().map(String::from).collect(),
        })))
    }
}

/// Whether it was meant as a stage, and for this major version.
fn check_world(imports: &[&str], exports: &[&str]) -> Result<(), LoadError> {
    let ours = |name: &&&str| name.split('/').next() == Some(PACKAGE);
    let ours: Vec<_> = exports.iter().chain(imports).filter(ours).collect();
    if ours.is_empty() {
        return Err(LoadError::NotAStage(match exports {
            [] => "it is a component that exports nothing".into(),
            _ => printable(&format!("it is a component that exports `{}`", exports.join("`, `"))),
        }));
    }
    let major = |version: &str| version.split('.').next() == VERSION.split('.').next();
    match ours.iter().find(|name| !name.split_once('@').is_some_and(|(_, version)| major(version)))
    {
        Some(name) => Err(LoadError::OtherVersion(printable(name))),
        None => Ok(()),
    }
}

/// The linker says which import it stopped at only in words: the interface in its outermost
/// error, and the item in the next.
fn unlinked(error: wasmtime::Error) -> LoadError {
    let quoted = |text: String| Some(format!("`{}`", text.split('`').nth(1)?));
    let mut names: Vec<_> = error.chain().take(2).filter_map(|e| quoted(e.to_string())).collect();
    names.reverse();
    let name = printable(&names.join(" of "));
    if error.root_cause().to_string().ends_with("is missing") {
        LoadError::UnknownImport(name)
    } else {
        LoadError::WrongImport(name)
    }
}

impl Exports {
    fn find(component: &Component) -> Result<Self, LoadError> {
        let stage = Interface::find(component, "stage")?;
        let timer = Interface::find(component, "timer").ok();
        let tick = |timer: Interface<'_>| {
            timer.function::<(bool,), Done>("tick", "func(closing: bool) -> result<_, string>")
        };
        Ok(Self {
            init: stage
                .function::<(&str,), Done>("init", "func(config: string) -> result<_, string>")?,
            process: stage
                .function::<(&[u8],), (Answer,)>("process", "func(payload: list<u8>) -> verdict")?,
            tick: timer.map(tick).transpose()?,
        })
    }
}

struct Interface<'a> {
    component: &'a Component,
    name: String,
    index: ComponentExportIndex,
}

impl<'a> Interface<'a> {
    /// Any minor version matches.
    fn find(component: &'a Component, name: &str) -> Result<Self, LoadError> {
        let name = format!("{PACKAGE}/{name}@{VERSION}");
        match component.get_export_index(None, name.as_str()) {
            Some(index) => Ok(Self { component, name, index }),
            None => Err(LoadError::MissingExport(format!("`{name}`"))),
        }
    }

    fn function<Params, Return>(
        &self,
        function: &str,
        expected: &'static str,
    ) -> Result<ComponentExportIndex, LoadError>
    where
        Params: ComponentNamedList + Lower,
        Return: ComponentNamedList + Lift,
    {
        let name = format!("`{function}` of `{}`", self.name);
        let shape = self.component.component_type();
        match self.component.get_export(Some(&self.index), function) {
            Some((ComponentItem::ComponentFunc(found), index))
                if found.typecheck::<Params, Return>(&shape.instance_type()).is_ok() =>
            {
                Ok(index)
            }
            Some(_) => Err(LoadError::WrongExport { name, expected }),
            None => Err(LoadError::MissingExport(name)),
        }
    }
}
