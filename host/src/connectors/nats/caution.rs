//! Keeps a message that the client cannot read from holding up those behind it.
//!
//! The client drops its connection on such a message, and with it the rest of that pull. After
//! `ack-wait` they all come again in the same order, unless each has a pull to itself.

use std::time::Duration;

use tokio::time::Instant;

/// For reconnecting, and a server whose timers are late.
const SLACK: Duration = Duration::from_secs(5);

pub(super) struct Caution {
    memory: Duration,
    last_loss: Option<Instant>,
    /// One loss is an ordinary failover, which should not slow what follows.
    has_recurred: bool,
}

impl Caution {
    pub fn new(ack_wait: Duration) -> Self {
        Self { memory: ack_wait * 2 + SLACK, last_loss: None, has_recurred: false }
    }

    /// The connection was lost during a pull. Answers whether the caution begins with this.
    pub fn note_loss(&mut self) -> bool {
        let was_on = self.is_on();
        self.has_recurred = self.remembers_a_loss();
        self.last_loss = Some(Instant::now());
        self.has_recurred && !was_on
    }

    pub fn is_on(&self) -> bool {
        self.has_recurred && self.remembers_a_loss()
    }

    fn remembers_a_loss(&self) -> bool {
        self.last_loss.is_some_and(|at| at.elapsed() < self.memory)
    }
}
