//! Why a file cannot be a stage.

use super::limits::MAX_FILE;
use super::program::{PACKAGE, VERSION};

/// Each reads on from the name of the file and a colon.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum LoadError {
    #[error("this is not WebAssembly: {0}")]
    NotWasm(&'static str),
    #[error("this file is over {MAX_FILE}, the most that a stage may be")]
    TooLarge,
    #[error("this WebAssembly is cut short or damaged ({0}); build or copy it again")]
    Damaged(String),
    #[error("this host cannot compile this WebAssembly: {0}")]
    Unsupported(String),
    #[error(
        "this is WebAssembly, but not a stage: {0}; \
         build it with a stagehost SDK, or for the world `{PACKAGE}/plugin@{VERSION}`"
    )]
    NotAStage(String),
    #[error("this core module carries a WIT that it does not match: {0}")]
    UnlikeItsWit(String),
    #[error("this stage does not export {0}; implement it and build again")]
    MissingExport(String),
    #[error("this stage exports {name} with the wrong type; it must be `{expected}`")]
    WrongExport { name: String, expected: &'static str },
    #[error(
        "this stage imports {0}, which this host does not offer; \
         a stage may use `{PACKAGE}@{VERSION}` and WASI 0.2"
    )]
    UnknownImport(String),
    #[error("this stage imports {0} with the wrong type; build it again from the unedited WIT")]
    WrongImport(String),
    #[error(
        "this stage was built for `{0}`, and this host has `{PACKAGE}@{VERSION}`; \
         build it again with this host's SDK or WIT"
    )]
    OtherVersion(String),
    #[error("the node stopped before this was compiled")]
    Stopped,
}
