//! The stage trait, placing by name, and the runner. It imports no stage and no protocol.
//!
//! A pipeline has two threads. The runner takes what is queued in the inbox through the
//! stages, which only decide. The settler then sends, commits and acknowledges for many
//! messages at once, while the runner goes on.

mod bus;
mod claims;
mod command;
mod context;
mod control;
mod env;
mod failures;
mod harness;
mod inbox;
mod intake;
pub(crate) mod invocation;
mod item;
mod journal;
mod levels;
mod lineage;
mod mailbox;
mod meter;
mod on_error;
mod order;
mod outcome;
mod parking;
mod pledge;
mod record;
mod runner;
mod running;
mod settler;
mod sink;
mod stage;
mod storage;
mod takes;
mod throttle;
mod traceparent;
mod trip;
mod turnstile;
mod verdict;
mod walk;
mod watch;
mod witness;

pub(crate) use bus::{Bus, Ear};
pub use bus::{Event, Phase};
pub use context::Context;
pub(crate) use context::Holdup;
pub(crate) use control::{Control, Halt};
pub(crate) use env::Env;
pub(crate) use failures::panicked;
pub use harness::{Harness, Trial};
pub(crate) use harness::{MAX_MESSAGE, Passage};
pub(crate) use inbox::Inbox;
pub(crate) use intake::{Accepts, INPUT, Intake, sealed_meta};
pub(crate) use item::{Acknowledge, Form, Item, Ticket};
pub(crate) use journal::MAX_THREADS;
#[cfg(test)]
pub(crate) use levels::Levels;
pub(crate) use levels::PATIENCE;
pub(crate) use lineage::{FileHash, Note, Tracer};
pub(crate) use meter::{Meters, Reading};
pub(crate) use on_error::{ErrorPolicy, ErrorsAs, OnError, Retry};
pub(crate) use order::{Misplaced, Order};
pub use outcome::Outcome;
pub(crate) use parking::{parked_at, parked_for};
pub(crate) use pledge::Pledge;
pub(crate) use runner::{Course, Scout, Turn};
pub(crate) use running::{MAX_STAGES, Running, STAGE_STACK};
pub(crate) use settler::{Destination, ERRORS, Exits, Gauge, Observer};
pub(crate) use sink::{Answers, Delivery, Probe, Reply, Sent, Sink};
pub use stage::{Replicated, Stage};
pub(crate) use stage::{Seat, Shared, Slot, StageFile};
pub(crate) use storage::{
    Changes, DeadLetter, Finished, Keep, Key, Reader, Space, Storage, StorageError, StorageResult,
    Waiting, Write,
};
pub(crate) use takes::{Asker, Brood, Reel, Take};
pub(crate) use throttle::Throttle;
pub(crate) use traceparent::{Descent, Sampling, TraceParent};
pub(crate) use turnstile::Turnstile;
pub(crate) use verdict::clip;
pub use verdict::{Failure, Reason, Verdict};
pub(crate) use witness::{Account, Seen};
