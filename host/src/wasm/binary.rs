//! Finds out what a file is, and makes a component of it if it can be one.

use std::{borrow::Cow, path::Path};

use wasi_preview1_component_adapter_provider::WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME as PREVIEW_1;
pub(super) use wasi_preview1_component_adapter_provider::WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER as PREVIEW_1_ADAPTER;
use wasmparser::{BinaryReaderError, Parser, Payload, Validator, WasmFeatures};
use wit_component::ComponentEncoder;

use super::LoadError;
use super::limits::MAX_FILE;
use super::log::printable;

const MAGIC: &[u8] = b"\0asm";

pub(super) fn recognise(bytes: &[u8]) -> Result<(), LoadError> {
    if bytes.is_empty() || !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
        Err(LoadError::NotWasm(what_else(bytes)))
    } else if bytes.len() > MAX_FILE.bytes() {
        Err(LoadError::TooLarge)
    } else {
        Ok(())
    }
}

pub(crate) fn component(bytes: &[u8]) -> Result<Cow<'_, [u8]>, LoadError> {
    recognise(bytes)?;
    if Parser::is_component(bytes) {
        Ok(bytes.into())
    } else {
        validate(bytes)?;
        wrap(bytes).map(Cow::Owned)
    }
}

/// With every proposal on, so that a feature which the engine lacks is not taken for damage.
pub(super) fn validate(bytes: &[u8]) -> Result<(), LoadError> {
    Validator::new_with_features(WasmFeatures::all()).validate_all(bytes)?;
    Ok(())
}

impl From<BinaryReaderError> for LoadError {
    fn from(error: BinaryReaderError) -> Self {
        Self::Damaged(format!("at byte {}: {}", error.offset(), printable(error.message())))
    }
}

fn what_else(bytes: &[u8]) -> &'static str {
    let start = &bytes[..bytes.len().min(256)];
    match start.trim_ascii_start() {
        _ if bytes.is_empty() => "the file is empty",
        text if text.starts_with(b"version https://git-lfs") => {
            "it is a Git LFS pointer; run `git lfs pull`"
        }
        [b'(', ..] | [b';', b';', ..] => "it looks like the text format; run `wasm-tools parse`",
        [b'<', ..] => "it looks like a web page; download the raw file",
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => "it is compressed; unpack it",
        [0x7f, b'E', b'L', b'F', ..] | [0xcf, 0xfa, 0xed, 0xfe, ..] | [b'M', b'Z', ..] => {
            "it is native code; build for a WebAssembly target, such as wasm32-wasip2"
        }
        _ if start.iter().all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace()) => {
            "it is text; give the compiled .wasm file"
        }
        _ => "it does not start with the bytes `\\0asm`",
    }
}

fn wrap(module: &[u8]) -> Result<Vec<u8>, LoadError> {
    let (mut has_wit, mut imports) = (false, Vec::new());
    for payload in Parser::new(0).parse_all(module) {
        match payload? {
            Payload::CustomSection(section) => {
                has_wit |= section.name().starts_with("component-type");
            }
            Payload::ImportSection(section) => {
                imports = section.into_imports().collect::<Result<_, _>>()?;
            }
            _ => {}
        }
    }
    if !has_wit {
        return Err(LoadError::NotAStage("it is a core module that carries no WIT".into()));
    }
    let encode = || {
        let mut encoder = ComponentEncoder::default().module(module)?;
        if imports.iter().any(|import| import.module == PREVIEW_1) {
            encoder = encoder.adapter(PREVIEW_1, PREVIEW_1_ADAPTER)?;
        }
        encoder.validate(true).encode()
    };
    encode().map_err(|error| {
        // The name of a WIT interface has a colon.
        let offered = |module: &str| module == PREVIEW_1 || module.contains(':');
        match imports.iter().find(|import| !offered(import.module)) {
            Some(import) => LoadError::UnknownImport(printable(&format!(
                "`{}` of `{}`",
                import.name, import.module
            ))),
            None => LoadError::UnlikeItsWit(printable(&format!("{error:#}"))),
        }
    })
}

/// Reads a stage's file, and of one that is too large no more than shows that.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>, String> {
    let unreadable = |error| format!("cannot read it: {error}");
    let found = path.metadata().map_err(unreadable)?;
    if !found.is_file() {
        return Err("this is not a file; name the stage's `.wasm`".into());
    }
    if found.len() > MAX_FILE.0 {
        return Err(LoadError::TooLarge.to_string());
    }
    std::fs::read(path).map_err(unreadable)
}
