//! What a stage is: its functions, its config and its verdicts.

use serde::de::{self, Deserialize, DeserializeOwned, Deserializer, MapAccess, Visitor};

use crate::Message;

/// Any error, or a plain string. Returning one fails the message with its text.
pub type Error = Box<dyn std::error::Error>;

/// What a stage's functions return.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// What becomes of the message in hand.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Hand it, with any edits, to the next stage.
    Continue,
    /// Stop on purpose, with a short reason such as `too_cold`.
    Drop(String),
    /// Something went wrong. What the call did since its last flush is discarded.
    Fail(String),
}

impl Verdict {
    /// Drops the message with `reason`.
    pub fn drop(reason: impl Into<String>) -> Self {
        Self::Drop(reason.into())
    }

    /// Fails the message with `text`, as returning an error does.
    pub fn fail(text: impl Into<String>) -> Self {
        Self::Fail(text.into())
    }

    /// Continues if `keep` holds, and otherwise drops with `reason`.
    pub fn keep_if(keep: bool, reason: impl Into<String>) -> Self {
        if keep { Self::Continue } else { Self::drop(reason) }
    }
}

/// The config of a stage that has no settings. It refuses every key.
#[derive(Debug, Clone, Copy)]
pub struct NoConfig;

impl<'de> Deserialize<'de> for NoConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(NoKeys)
    }
}

struct NoKeys;

impl<'de> Visitor<'de> for NoKeys {
    type Value = NoConfig;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an empty table")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<NoConfig, A::Error> {
        match map.next_key::<String>()? {
            Some(key) => Err(de::Error::unknown_field(&key, &[])),
            None => Ok(NoConfig),
        }
    }
}

pub(crate) type Process<C> = fn(&mut Message, &C) -> Result<Verdict>;
pub(crate) type Init<C> = fn(&C) -> Result;
pub(crate) type Tick<C> = fn(&mut Message, &C, bool) -> Result;

/// The functions given to [`stage!`].
pub struct Functions<C> {
    process: Process<C>,
    init: Init<C>,
    tick: Tick<C>,
}

#[doc(hidden)]
impl<C: DeserializeOwned + 'static> Functions<C> {
    pub fn new(process: Process<C>) -> Self {
        Self { process, init: |_| Ok(()), tick: |_, _, _| Err("this stage has no tick".into()) }
    }

    pub fn init(self, init: Init<C>) -> Self {
        Self { init, ..self }
    }

    pub fn tick(self, tick: Tick<C>) -> Self {
        Self { tick, ..self }
    }

    pub(crate) fn start(self, config: &str) -> Result<Box<dyn Instance>, String> {
        let config = read_config(config)?;
        (self.init)(&config).map_err(describe)?;
        Ok(Box::new((self, config)))
    }
}

fn read_config<C: DeserializeOwned>(json: &str) -> Result<C, String> {
    let read = serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json));
    read.map_err(|error| {
        let (key, text) = (error.path().to_string(), error.inner().to_string());
        // The place is in JSON that the user never saw, and a mistyped value may be a secret.
        let text = text.rsplit_once(" at line ").map_or(&*text, |(text, _)| text);
        match text.rsplit_once(", expected ") {
            _ if key == "." || text.starts_with("unknown field") => text.into(),
            Some((_, wanted)) => format!("`{key}`: expected {wanted}"),
            None => format!("`{key}`: {text}"),
        }
    })
}

/// A started stage. The config's type is erased because the macro cannot name it.
pub(crate) trait Instance {
    fn process(&self, payload: Vec<u8>) -> Verdict;
    fn tick(&self, closing: bool) -> Result<(), String>;
}

impl<C> Instance for (Functions<C>, C) {
    fn process(&self, payload: Vec<u8>) -> Verdict {
        let (functions, config) = self;
        (functions.process)(&mut Message::in_hand(payload), config)
            .unwrap_or_else(|error| Verdict::Fail(describe(error)))
    }

    fn tick(&self, closing: bool) -> Result<(), String> {
        let (functions, config) = self;
        (functions.tick)(&mut Message::in_hand(Vec::new()), config, closing).map_err(describe)
    }
}

/// The error's text, followed by those of its causes that it does not already quote.
fn describe(error: Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !text.ends_with(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Exports a function as the crate's stage: `stage!(process)`, optionally followed by
/// `init = f` and `tick = g`, in that order.
///
/// | Function | Signature |
/// |---|---|
/// | process | `fn(&mut Message, &Config) -> Result<Verdict>` |
/// | `init` | `fn(&Config) -> Result` |
/// | `tick` | `fn(&mut Message, &Config, closing: bool) -> Result` |
///
/// Outside WebAssembly it only checks those signatures.
#[macro_export]
macro_rules! stage {
    ($process:expr $(, init = $init:expr)? $(, tick = $tick:expr)? $(,)?) => {
        $crate::__export!(
            $crate::Functions::new($process) $(.init($init))? $(.tick($tick))?
            $(, $tick)?
        );
    };
}

#[cfg(not(target_arch = "wasm32"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    ($functions:expr $(, $tick:expr)?) => {
        const _: fn() = || {
            let _ = $functions;
        };
    };
}
