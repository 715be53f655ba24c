//! Tells a caller where its parameters are wrong, without sending their values back.

use jsonschema::{ValidationError, error::ValidationErrorKind as Kind};

const MAX_PATH: usize = 1024;

pub(super) struct Mismatch {
    /// A JSON pointer.
    pub path: String,
    pub detail: String,
}

impl Mismatch {
    pub fn somewhere() -> Self {
        Self { path: String::new(), detail: "the parameters do not fit the schema".into() }
    }

    pub fn of(error: &ValidationError<'_>) -> Self {
        let at = error.instance_path();
        let below = |name: Option<&str>| name.map_or(at.clone(), |name| at.join(name));
        let (path, why) = match error.kind() {
            Kind::Required { property } => (below(property.as_str()), "it is missing".into()),
            Kind::AdditionalProperties { unexpected }
            | Kind::UnevaluatedProperties { unexpected } => {
                let why = "the schema has no such property";
                (below(unexpected.first().map(String::as_str)), why.into())
            }
            Kind::PropertyNames { error } => {
                (below(error.instance().as_str()), error.masked_with("its name").to_string())
            }
            Kind::FalseSchema | Kind::Not { .. } => {
                (at.clone(), "the value is of no form that the schema allows".into())
            }
            _ => (at.clone(), error.masked_with("the value").to_string()),
        };
        let path = shortened(path.as_str());
        let detail = if path.is_empty() { why } else { format!("`{path}`: {why}") };
        Self { path: path.into(), detail }
    }
}

/// The pointer, or else that of the nearest value around it that has a short one.
fn shortened(path: &str) -> &str {
    match path.as_bytes().get(..=MAX_PATH) {
        Some(start) => &path[..memchr::memrchr(b'/', start).unwrap_or(0)],
        None => path,
    }
}
