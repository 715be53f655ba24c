//! Recordings: a line of JSON for each message that has passed a capture.

mod ending;
mod file;
mod reader;
mod writer;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use smol_str::SmolStr;

pub(crate) use ending::Ending;
use ending::Written;
pub(crate) use reader::{Read, Reader};
pub(crate) use writer::{Recorder, Recorders};

use crate::message::{Message, PublicKey, Stored, format_timestamp, parse_timestamp};
use crate::pipeline::{Asker, Take};

const FORMAT: u64 = 1;
/// How each line starts, in every format.
const START: &[u8] = br#"{"recording":"#;

/// The capture that a line comes from.
pub(crate) struct Source {
    pub pipeline: SmolStr,
    pub capture: SmolStr,
    pub node_key: String,
}

/// A public format: a field may be added, and never changed.
#[derive(Clone, Serialize, Deserialize)]
struct Line {
    recording: u64,
    time: String,
    pipeline: SmolStr,
    capture: SmolStr,
    #[serde(skip_serializing_if = "Option::is_none")]
    node_key: Option<String>,
    /// An envelope.
    message: Box<RawValue>,
    /// What stays on the node, as the ledger has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    local: Option<Box<RawValue>>,
    /// It had met no `id` stage.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    unstamped: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    action: Option<Asker>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<Written>,
}

/// A line that has been read.
pub(crate) struct Captured {
    pub time: u64,
    pub message: Message,
    /// That of the node that recorded it, which counts as its own peer.
    pub node_key: Option<PublicKey>,
    pub ending: Option<Ending>,
    line: Line,
}

impl Line {
    fn of(source: &Source, take: Take) -> Result<Self, serde_json::Error> {
        let Take { time, mut message, brood, outcome, asker } = take;
        // What a stage has redacted must not be recorded beside it.
        message.take_original();
        let Stored { envelope, local } = Stored::of(&message);
        Ok(Self {
            recording: FORMAT,
            time: format_timestamp(time),
            pipeline: source.pipeline.clone(),
            capture: source.capture.clone(),
            node_key: Some(source.node_key.clone()),
            message: serde_json::from_slice(&envelope)?,
            local: Some(RawValue::from_string(local)?),
            unstamped: !message.has_id(),
            action: asker,
            outcome: outcome.map(|it| Ending::of(&it, &brood).written_beside(&message)),
        })
    }
}

impl Captured {
    pub fn parse(text: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct FormatAlone {
            recording: u64,
        }
        let parsed = serde_json::from_slice::<Line>(text);
        // Another format may have other fields, so its number decides before they do.
        let format = match &parsed {
            Ok(line) => Some(line.recording),
            Err(_) => serde_json::from_slice(text).ok().map(|it: FormatAlone| it.recording),
        };
        if let Some(other) = format.filter(|format| *format != FORMAT) {
            return Err(format!(
                "this line is of format {other}, and this version of stagehost reads format {FORMAT}"
            ));
        }
        let read = parsed.map_err(|error| error.to_string().replace(" line 1 column", " column"));
        read.and_then(Self::of).map_err(|why| format!("this is not a line of a recording: {why}"))
    }

    fn of(mut line: Line) -> Result<Self, String> {
        let time = parse_timestamp(&line.time)
            .ok_or("`time` is not of the form 2026-12-21T00:00:00.123456789Z")?;
        let local = line.local.as_ref().map_or("{}", |local| local.get()).into();
        let stored = Stored { envelope: line.message.get().into(), local };
        let mut message = stored.restore().map_err(|why| format!("its message: {why}"))?;
        if line.unstamped {
            let (from, timestamp) = (message.from_id().into(), message.timestamp());
            message.arrive(&from, timestamp);
        }
        let node_key = line.node_key.as_deref().map(str::parse::<PublicKey>).transpose();
        let node_key = node_key.map_err(|why| format!("`node_key`: {why}"))?;
        let ending = line.outcome.take().map(|it| it.read_beside(&message)).transpose()?;
        Ok(Self { time, message, node_key, ending, line })
    }

    pub fn pipeline(&self) -> &str {
        &self.line.pipeline
    }

    pub fn capture(&self) -> &str {
        &self.line.capture
    }

    pub fn asker(&self) -> Option<&Asker> {
        self.line.action.as_ref()
    }

    /// The line without its outcome.
    pub fn text(&self) -> String {
        serde_json::to_string(&self.line).expect("strings, numbers and JSON")
    }
}
