//! The stage trait, placing by name, and the runner. It knows no stage and no protocol.

mod context;
mod control;
mod harness;
mod inbox;
mod journal;
mod outcome;
mod record;
mod sink;
mod stage;
mod storage;
mod verdict;
mod walk;

pub use context::Context;
pub(crate) use control::{Control, Halt};
pub(crate) use harness::MAX_MESSAGE;
pub use harness::{Harness, Trial};
pub(crate) use inbox::{Acknowledge, Closed, Form, Inbox, Item, Ticket};
pub use outcome::Outcome;
pub(crate) use sink::{Delivery, Reply, Sent, Sink};
pub use stage::Stage;
pub(crate) use stage::{Seat, Shared, Slot};
pub(crate) use storage::{
    Changes, DeadLetter, Finished, Keep, Key, Reader, Space, Storage, StorageError, StorageResult,
    Waiting, Write,
};
pub(crate) use verdict::clip;
pub use verdict::{Failure, Reason, Verdict};
pub(crate) use walk::{Env, panicked};
