//! Compiles a JSON Schema, so that no parameters take it long.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{error::Error, fmt, sync::Arc};

use jsonschema::error::ValidationErrorKind as Kind;
use jsonschema::{
    Draft, PatternOptions, ReferencingError, Retrieve, Uri, ValidationError, ValidationOptions,
    Validator,
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use url::Url;

use super::{ReadText, allowance::Allowance, mismatch::Mismatch, unique};
use crate::message::parse_json;

/// What each file has held, or why it could not be read.
type Sources = BTreeMap<PathBuf, Result<Value, String>>;

pub(super) struct Schema {
    /// With the files that it refers to among its `$defs`.
    pub whole: Value,
    /// All that it was made from.
    sources: Sources,
    validator: Validator,
    /// The same schema after `seal_branches`. There is none if a `$ref` leads into a branch.
    locator: Option<Validator>,
    /// Where it first names a format that is not known.
    unknown_format: Option<String>,
}

impl Schema {
    pub fn of_file(path: &Path, documents: &Documents) -> Result<Self, String> {
        let url = url_of(path)?;
        let schema = documents.get(&url).and_then(|it| Self::compile(&it, &url, documents));
        schema.map_err(|why| format!("{}: {why}", path.display()))
    }

    pub fn inline(root: &Value, folder: &Path, documents: &Documents) -> Result<Self, String> {
        documents.allowance.lock().take_text(&root.to_string())?;
        documents.allowance.lock().take_references(root)?;
        Self::compile(root, &url_of(&folder.join("(inline)"))?, documents)
    }

    fn compile(root: &Value, url: &Url, documents: &Documents) -> Result<Self, String> {
        let options = || options(url, documents.clone());
        let validator = options().build(root).map_err(|error| explain(&error))?;
        let strict = options().should_ignore_unknown_formats(false).build(root);
        let sealing = Documents { sealed_as: Some(validator.draft()), ..documents.clone() };
        let locator = self::options(url, sealing.clone()).build(&sealing.prepare(root.clone()));
        let sources = documents.seen.lock().clone();
        Ok(Self {
            whole: bundle(root, url, &sources)?,
            sources,
            validator,
            locator: locator.ok(),
            unknown_format: strict.err().map(|error| error.schema_path().to_string()),
        })
    }

    pub fn warning(&self) -> Option<String> {
        let at = self.unknown_format.as_ref()?;
        Some(format!("the schema's format at `{at}` is not known, so any value passes it"))
    }

    pub fn mismatch(&self, parameters: &Value) -> Option<Mismatch> {
        if self.validator.is_valid(parameters) {
            return None;
        }
        let error = self.locator.as_ref().and_then(|it| it.validate(parameters).err());
        Some(error.map_or_else(Mismatch::somewhere, |error| Mismatch::of(&error)))
    }
}

impl PartialEq for Schema {
    fn eq(&self, other: &Self) -> bool {
        self.whole == other.whole && self.sources == other.sources
    }
}

impl fmt::Debug for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.whole.fmt(f)
    }
}

fn options(base: &Url, documents: Documents) -> ValidationOptions<'static> {
    jsonschema::options()
        .with_base_uri(base.as_str())
        .with_retriever(documents)
        .should_validate_formats(true)
        // The other engine backtracks.
        .with_pattern_options(PatternOptions::regex())
        .with_keyword("uniqueItems", unique::keyword)
}

fn url_of(path: &Path) -> Result<Url, String> {
    let unfit = || format!("{} cannot be the path of a schema", path.display());
    let url = std::path::absolute(path).ok().and_then(|path| Url::from_file_path(path).ok());
    // A URL may hold these as they are, and a URI may not.
    let escape = |url: String, c: char| url.replace(c, &format!("%{:02X}", c as u8));
    let url = ['[', ']', '|', '^'].into_iter().fold(url.ok_or_else(unfit)?.into(), escape);
    url.parse().map_err(|_| unfit())
}

/// Each part gets its file's URL as its `$id`, so that every reference finds what it did.
fn bundle(root: &Value, url: &Url, sources: &Sources) -> Result<Value, String> {
    let named = |schema: &Value, url: &Url| {
        let mut schema =
            if schema.is_object() { schema.clone() } else { json!({ "allOf": [schema] }) };
        schema["$id"] = url.as_str().into();
        schema
    };
    let mut parts = Vec::new();
    for (path, schema) in sources {
        let at = url_of(path)?;
        parts.extend(schema.iter().filter(|_| at != *url).map(|schema| named(schema, &at)));
    }
    if parts.is_empty() {
        return Ok(root.clone());
    }
    let mut whole = named(root, url);
    for (at, part) in parts.into_iter().enumerate() {
        if let defined @ (Value::Null | Value::Object(_)) = &mut whole["$defs"] {
            defined[format!("referred-file-{at}")] = part;
        }
    }
    Ok(whole)
}

fn explain(error: &ValidationError<'_>) -> String {
    let place = match error.instance_path().as_str() {
        "" => String::new(),
        path => format!(" at `{path}`"),
    };
    match error.kind() {
        Kind::Referencing(ReferencingError::Unretrievable { uri, source }) => {
            format!("cannot follow the `$ref` to {uri}: {source}")
        }
        Kind::Format { format } if format == "regex" => format!(
            "the schema is wrong{place}: {error}; a pattern can have no look-around or back-reference"
        ),
        _ => format!("the schema is wrong{place}: {error}"),
    }
}

/// To report a failed `anyOf` or `oneOf`, the library gathers every error of every branch, and
/// with a recursive schema that doubles for each level of the parameters. So each is put where
/// it is only asked for a yes or a no.
fn seal_branches(schema: &mut Value, draft: Draft) {
    match schema {
        Value::Array(items) => items.iter_mut().for_each(|item| seal_branches(item, draft)),
        Value::Object(keywords) => {
            keywords.values_mut().for_each(|inner| seal_branches(inner, draft));
            for keyword in ["anyOf", "oneOf"] {
                if !keywords.get(keyword).is_some_and(Value::is_array) {
                    continue;
                }
                let choice = json!({ keyword: keywords.shift_remove(keyword) });
                let sealed = match draft {
                    Draft::Draft4 | Draft::Draft6 => json!({ "not": { "not": choice } }),
                    // Unlike `not`, this lets `unevaluatedProperties` see the branches.
                    _ => json!({ "if": choice, "else": false }),
                };
                if let Value::Array(all) = keywords.entry("allOf").or_insert(json!([])) {
                    all.push(sealed);
                }
            }
        }
        _ => {}
    }
}

/// The files of one schema. Each is read once, and nothing is fetched.
#[derive(Clone)]
pub(super) struct Documents {
    read: ReadText,
    seen: Arc<Mutex<Sources>>,
    allowance: Arc<Mutex<Allowance>>,
    /// They are for the locator, whose root is of this draft.
    sealed_as: Option<Draft>,
}

impl Documents {
    pub fn new(read: ReadText) -> Self {
        Self { read, seen: Arc::default(), allowance: Arc::default(), sealed_as: None }
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.seen.lock().keys().cloned().collect()
    }

    fn get(&self, url: &Url) -> Result<Value, String> {
        let path = url.to_file_path().ok().filter(|_| url.scheme() == "file");
        let path = path.ok_or("no schema is fetched; save it as a file, and refer to that")?;
        let parse = |path: &PathBuf| {
            let (text, mut allowance) = ((self.read)(path)?, self.allowance.lock());
            allowance.take_text(&text)?;
            let schema = parse_json(&text)?;
            allowance.take_references(&schema).map(|()| schema)
        };
        self.seen.lock().entry(path).or_insert_with_key(parse).clone()
    }

    fn prepare(&self, mut document: Value) -> Value {
        if let Some(draft) = self.sealed_as.map(|root| root.detect(&document)) {
            seal_branches(&mut document, draft);
        }
        document
    }
}

impl Retrieve for Documents {
    fn retrieve(&self, uri: &Uri<String>) -> Result<Value, Box<dyn Error + Send + Sync>> {
        Ok(self.prepare(self.get(&uri.as_str().parse()?)?))
    }
}
