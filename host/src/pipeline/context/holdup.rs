//! A stage's wait for something outside the node, which may last any time.

use std::time::{Duration, Instant};

use super::Context;
use crate::pipeline::inbox::{LONGEST_HOLDUP, Stall};
use crate::pipeline::{Failure, Reason};

/// A stop or a reload sits out a wait that is shorter than this.
const PATIENCE: Duration = Duration::from_secs(1);

/// Lasts as long as one message waits.
#[derive(Default)]
pub(crate) struct Holdup(Option<Stall>);

impl Context<'_> {
    /// Call again and again during such a wait, in which nothing has passed the stage `since`
    /// then. A long one shows the pipeline as paused. An error ends the wait, and is the verdict.
    pub(crate) fn wait_on(
        &mut self,
        holdup: &mut Holdup,
        since: Instant,
        why: &str,
    ) -> Result<(), Failure> {
        self.before_waiting();
        if let Some(failure) = self.walk.cut_short() {
            return Err(failure);
        }
        if self.walk.returnable && since.elapsed() >= PATIENCE && self.walk.env.is_pressed() {
            return Err(Failure::given_back());
        }
        if since.elapsed() >= LONGEST_HOLDUP
            && holdup.0.is_none()
            && let Some(inbox) = &self.walk.inbox
        {
            let why = format_args!("stage `{}` is waiting for {why}", self.seat.name);
            holdup.0.insert(Stall::of(inbox)).set(Some(Failure::new(Reason::Unreachable, why)));
        }
        Ok(())
    }
}
