//! Standard input and files.

pub(super) mod interval;
mod json;
mod lines;
mod messages;
mod mistaken;

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Condvar, Mutex};

pub(crate) use messages::{Framing, Messages};

use crate::pipeline::{Control, Inbox, Item};

/// Where a reader's lines go. A reload can point it at another pipeline, or at none for now.
#[derive(Default)]
pub(crate) struct Feed {
    aim: Mutex<Aim>,
    changed: Condvar,
    /// The bytes so far.
    pub read: AtomicU64,
}

#[derive(Default)]
enum Aim {
    #[default]
    Parked,
    At(Arc<Inbox>),
    Cut,
}

impl Feed {
    /// Once this returns, the former inbox gets no more.
    pub fn aim(&self, inbox: Option<Arc<Inbox>>) {
        self.set(inbox.map_or(Aim::Parked, Aim::At));
    }

    /// Ends the reader at its next line.
    pub fn cut(&self) {
        self.set(Aim::Cut);
    }

    fn set(&self, aim: Aim) {
        *self.aim.lock() = aim;
        self.changed.notify_all();
    }

    /// Answers whether more is wanted, once there is room for it.
    fn push(&self, items: impl IntoIterator<Item = Item>) -> bool {
        let mut aim = self.aim.lock();
        self.changed.wait_while(&mut aim, |aim| matches!(aim, Aim::Parked));
        let Aim::At(inbox) = &*aim else { return false };
        let (inbox, open) = (inbox.clone(), inbox.push(items).is_ok());
        drop(aim);
        inbox.wait_for_room();
        open
    }
}

/// Feeds a pipeline until the input ends or the node drains. All that comes before a fault in
/// the input is fed.
pub(crate) fn read_lines(
    mut messages: Messages<impl Read>,
    feed: &Feed,
    control: &Control,
) -> io::Result<()> {
    let mut items = Vec::new();
    while !control.is_draining() {
        let more = messages.read(|_, item| items.push(item));
        feed.read.store(messages.consumed(), Relaxed);
        if !feed.push(items.drain(..)) || !more? {
            break;
        }
    }
    Ok(())
}
