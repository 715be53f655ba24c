//! One message on its way through the stages of one pipeline.

use std::time::Duration;

use smol_str::SmolStr;

use super::Verdict;
use super::invocation::Underway;
use super::journal::Mark;
use super::record::Effects;
use crate::message::Message;

pub(super) struct Trip {
    pub message: Message,
    pub effects: Effects,
    pub warnings: Vec<String>,
    /// It is to leave no marks, state or stored rows.
    pub traceless: bool,
    /// How often it has failed at the stage in hand.
    pub failures: u32,
    /// How many captures have taken it.
    pub takes: usize,
    pub underway: Option<Box<Underway>>,
    /// What is written from here on is a change that has yet to be applied.
    pub tentative: Option<Mark>,
    /// What its events go by, or 0.
    pub number: u64,
    /// While its stage is timed: how long that has spent on children.
    pub elsewhere: Option<Duration>,
    /// While its stage is timed: the hash of the Wasm file that has run.
    pub file: Option<[u8; 32]>,
    /// The id of its trace was made for it, by this node.
    pub starts_trace: bool,
}

/// Where and how a trip ended.
pub(super) struct Stop {
    pub stage: SmolStr,
    pub verdict: Verdict,
    pub exposed: bool,
}

impl Trip {
    pub fn new(message: Message) -> Self {
        Self {
            message,
            effects: Effects::default(),
            warnings: Vec::new(),
            traceless: false,
            failures: 0,
            takes: 0,
            underway: None,
            tentative: None,
            number: 0,
            elsewhere: None,
            file: None,
            starts_trace: false,
        }
    }
}

impl Stop {
    pub fn at_end() -> Self {
        Self { stage: SmolStr::default(), verdict: Verdict::Continue, exposed: false }
    }
}
