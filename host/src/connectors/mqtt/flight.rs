//! The publishes that a broker has yet to confirm.

use std::collections::VecDeque;

use super::state::Fault;
use super::wire::BEATS_OF_PATIENCE;

#[derive(Default)]
pub(super) struct Flight {
    /// In the order sent. Only the front is removed, so the window also keeps an awaited id
    /// from being used again.
    awaited: VecDeque<Awaited>,
    last_pkid: u16,
    /// Since the last confirmation.
    beats: u8,
}

struct Awaited {
    pkid: u16,
    /// Its place in the batch, until it is answered.
    at: Option<usize>,
    /// At QoS 2, whether its PUBREL is sent.
    released: bool,
}

impl Flight {
    pub fn len(&self) -> usize {
        self.awaited.len()
    }

    pub fn is_empty(&self) -> bool {
        self.awaited.is_empty()
    }

    /// How many bytes are worth waking for: no more than can answer all but `left` of them.
    /// After a beat with no answer, any byte is news.
    pub fn bytes_to_answer(&self, left: usize) -> usize {
        const SHORTEST_ANSWER: usize = 4;
        /// With hundreds of answers left unread, the flow stalls.
        const MOST_UNREAD: usize = 8;
        let unanswered = self.awaited.iter().filter(|one| one.at.is_some() && self.beats == 0);
        // Most of the first may be here already.
        unanswered.skip(left + 1).take(MOST_UNREAD).count() * SHORTEST_ANSWER + 1
    }

    pub fn next_pkid(&self) -> u16 {
        self.last_pkid % u16::MAX + 1
    }

    pub fn launch(&mut self, at: usize) {
        self.last_pkid = self.next_pkid();
        self.awaited.push_back(Awaited { pkid: self.last_pkid, at: Some(at), released: false });
    }

    /// Whether a PUBREC with this id is owed a PUBREL.
    pub fn release(&mut self, pkid: u16) -> bool {
        self.find(pkid).is_some_and(|one| !std::mem::replace(&mut one.released, true))
    }

    pub fn land(&mut self, pkid: u16) -> Option<usize> {
        let at = self.find(pkid)?.at.take()?;
        while self.awaited.pop_front_if(|one| one.at.is_none()).is_some() {}
        self.beats = 0;
        Some(at)
    }

    /// Catches a broker that answers pings and not messages.
    pub fn beat(&mut self) -> Result<(), Fault> {
        self.beats += u8::from(!self.is_empty());
        if self.beats > BEATS_OF_PATIENCE {
            return Err(Fault::Unreachable("it confirmed no message within `keep-alive`".into()));
        }
        Ok(())
    }

    fn find(&mut self, pkid: u16) -> Option<&mut Awaited> {
        self.awaited.iter_mut().find(|one| one.pkid == pkid)
    }
}
