//! Turns what an input brought into a message, or turns it away before the first stage.

use smol_str::SmolStr;

use super::trip::Stop;
use super::{Env, Failure, Form, Item, Reason, TraceParent, Verdict};
use crate::message::{EnvelopeError, Kinds, Message, Priority, is_reserved_meta};

/// The stage that outcomes name for what happens before the first one.
pub(crate) const INPUT: &str = "input";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Intake {
    pub kind: SmolStr,
    pub version: u32,
    pub to_id: Option<String>,
    /// Of a message that has none of its own.
    pub priority: Option<Priority>,
    /// Set for a pipeline whose inputs carry envelopes.
    pub accepts: Option<Accepts>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Accepts {
    pub kinds: Option<Kinds>,
    pub min_version: u32,
}

impl Intake {
    /// The message of a tick.
    pub(super) fn blank(&self) -> Message {
        let mut blank = Message::new(&self.kind, []).with_version(self.version);
        blank.set_to_id(self.to_id.as_deref());
        self.rank(&mut blank);
        blank
    }

    pub(super) fn admit(&self, message: &mut Message, form: &Form, env: &Env) -> Option<Stop> {
        let checked = self.check(message, form, env);
        self.rank(message);
        let verdict = checked.err()?;
        Some(Stop { stage: INPUT.into(), verdict, exposed: self.accepts.is_some() })
    }

    fn rank(&self, message: &mut Message) {
        if let Some(priority) = self.priority.filter(|_| message.priority().is_none()) {
            message.set_meta(Priority::META, Some(priority.as_str()));
        }
    }

    fn check(&self, message: &mut Message, form: &Form, env: &Env) -> Result<(), Verdict> {
        let arrive = |message: &mut Message| {
            message.arrive_as(&self.kind, self.version, &env.node, env.clock.stamp());
        };
        match *form {
            Form::Raw if self.accepts.is_some() => {
                match Message::from_envelope(message.payload()) {
                    Ok(mut opened) => {
                        opened.adopt_metadata(message);
                        *message = opened;
                    }
                    Err(error) => {
                        arrive(message);
                        let reason = match error {
                            EnvelopeError::Malformed(_) => "malformed",
                            EnvelopeError::UnsupportedFormat(_) => "unsupported_format",
                            EnvelopeError::TooLarge => {
                                keep_start(message, message.payload().len() as u64);
                                return Err(Failure::new(Reason::TooLarge, error).into());
                            }
                        };
                        tracing::debug!(pipeline = %env.pipeline, "dropped: {error}");
                        return Err(Verdict::drop(reason));
                    }
                }
            }
            Form::Raw => arrive(message),
            Form::Oversize(size) => {
                arrive(message);
                return Err(cut_short(message, size, env));
            }
            Form::Skipped(reason) => {
                arrive(message);
                return Err(Verdict::drop(reason));
            }
            Form::Made => {
                message.arrive(&env.node, env.clock.stamp());
                if let Some(name) = sealed_meta(message) {
                    let detail = format_args!("only the host writes the metadata `{name}`");
                    return Err(Failure::new(Reason::Sealed, detail).into());
                }
                // No receiver would take its envelope.
                if message.weight_beside_payload() > super::context::MAX_BESIDE_PAYLOAD.bytes() {
                    return Err(Failure::heavy().into());
                }
            }
            Form::Copy => {}
            Form::Resumed => return Ok(()),
        }
        let size = message.payload().len();
        if size > env.max_message {
            return Err(cut_short(message, size as u64, env));
        }
        match &self.accepts {
            Some(Accepts { kinds: Some(kinds), .. }) if !kinds.matches(message.kind()) => {
                return Err(Verdict::drop("unknown_kind"));
            }
            Some(accepts) if !(accepts.min_version..=self.version).contains(&message.version()) => {
                return Err(Verdict::drop("unsupported_version"));
            }
            None if self.to_id.is_some() && message.to_id().is_none() => {
                message.set_to_id(self.to_id.as_deref());
            }
            _ => {}
        }
        Ok(())
    }
}

/// Metadata that a program may not bring. A message that it passes on may keep its trace, or to
/// turn traces on would fail it.
pub(crate) fn sealed_meta(message: &Message) -> Option<&str> {
    let mut names = message.metadata().map(|(name, _)| name);
    names.find(|name| is_reserved_meta(name) && !TraceParent::is_own_meta(name))
}

fn cut_short(message: &mut Message, size: u64, env: &Env) -> Verdict {
    keep_start(message, size);
    Failure::oversize(size, env).into()
}

/// The dead letter of an oversize message keeps only its start, and says so.
fn keep_start(message: &mut Message, size: u64) {
    let start = message.payload().iter().copied().take(Item::OVERSIZE_KEPT).collect();
    message.set_payload(start);
    message.set_meta("host.truncated", Some(&size.to_string()));
}
