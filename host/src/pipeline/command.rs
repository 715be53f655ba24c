//! What a running pipeline can be told. Its runner obeys between two messages.

use std::sync::mpsc::SyncSender;

use tokio::sync::oneshot;

use super::{Course, Env, Exits};

pub(super) type Done = oneshot::Sender<()>;

/// See the methods of `Running`.
pub(super) enum Command {
    Swap(Box<Swap>),
    Hold(Done),
    Release,
    Sync(Done),
    Finish {
        retiring: bool,
        done: Done,
    },
    Resume,
    Rescan,
    /// From its settler, which gives back all that comes until it hears the errand of this name.
    TakeAgain,
}

pub(super) struct Swap {
    pub env: Env,
    pub course: Course,
    pub exits: Option<Exits>,
    pub old: oneshot::Sender<Course>,
}

/// What the runner asks of the settler, once every record so far is settled.
pub(super) enum Errand {
    ChangeExits(Exits, SyncSender<()>),
    TakeAgain(SyncSender<()>),
    EmptyOutbox { retiring: bool, done: Done },
}
