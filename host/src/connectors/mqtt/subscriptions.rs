//! Brings the filters in the broker's session into line with those that are wanted.

use super::Filter;
use super::copies::label;
use super::encode::Encoder;
use super::reason::Code;
use super::state::{Fault, Reporter, State};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Subscription {
    pub filter: Filter,
    pub skip_retained: bool,
}

/// Whether a retained message is unwanted by every subscription that it matches.
pub(super) fn skips_retained(wanted: &[Subscription], topic: &str) -> bool {
    let mut matching = wanted.iter().filter(|one| one.filter.matches(topic)).peekable();
    matching.peek().is_some() && matching.all(|one| one.skip_retained)
}

/// The filters to subscribe to: those that no other covers.
pub(super) fn needed(wanted: &[Subscription]) -> Vec<Filter> {
    let mut needed: Vec<Filter> = Vec::new();
    for Subscription { filter, .. } in wanted {
        if !needed.iter().any(|kept| kept.covers(filter)) {
            needed.retain(|kept| !filter.covers(kept));
            needed.push(filter.clone());
        }
    }
    needed
}

enum Request {
    Subscribe(Filter),
    Unsubscribe(Filter),
}

/// What is known of the session. It outlives each connection.
#[derive(Default)]
pub(super) struct Session {
    /// Surely there.
    granted: Vec<Filter>,
    /// Perhaps there.
    possible: Vec<Filter>,
    /// Not yet answered, by packet id.
    asked: Vec<(u16, Request)>,
    refusals: Vec<String>,
}

impl Session {
    pub fn new(stale: Vec<Filter>) -> Self {
        Self { possible: stale, ..Self::default() }
    }

    /// Has the next `ask` subscribe to every filter.
    pub fn doubt(&mut self) {
        self.granted.clear();
    }

    /// Another connection under the same id may have left the groups. To join one again replays
    /// no retained message.
    pub fn doubt_groups(&mut self) {
        self.granted.retain(|filter| !filter.is_shared());
    }

    /// Call it only on a new connection, or once `verdict` gives one.
    pub fn ask(&mut self, needed: &[Filter], labels: bool, out: &mut Encoder) -> Result<(), Fault> {
        self.asked.clear();
        self.refusals.clear();
        self.granted.retain(|filter| needed.contains(filter));
        // New filters go first, so that a topic in both the old and the new is never missed.
        let new = needed.iter().filter(|filter| !self.granted.contains(filter));
        let old = self.possible.iter().filter(|filter| !needed.contains(filter));
        let requests =
            new.cloned().map(Request::Subscribe).chain(old.cloned().map(Request::Unsubscribe));
        self.asked.extend((1..=u16::MAX).cycle().zip(requests));
        for (pkid, request) in &self.asked {
            match request {
                Request::Unsubscribe(filter) => out.unsubscribe(*pkid, filter)?,
                Request::Subscribe(filter) => {
                    out.subscribe(*pkid, filter, label(filter).filter(|_| labels))?;
                    if !self.possible.contains(filter) {
                        self.possible.push(filter.clone());
                    }
                }
            }
        }
        Ok(())
    }

    /// For a connection that reads no more, and so will not see the answers.
    pub fn leave_groups(&self, out: &mut Encoder) -> Result<(), Fault> {
        // Counted down, to keep clear of those that are `asked`.
        let shared = self.possible.iter().filter(|filter| filter.is_shared());
        (1..=u16::MAX).rev().zip(shared).try_for_each(|(pkid, it)| out.unsubscribe(pkid, it))
    }

    pub fn answered(&mut self, pkid: u16, code: Code, reporter: &Reporter) -> Result<(), Fault> {
        let Some(at) = self.asked.iter().position(|(asked, _)| *asked == pkid) else {
            return Ok(());
        };
        match self.asked.remove(at).1 {
            Request::Subscribe(filter) if code.is_refusal() => {
                let why = format!("the subscription to `{filter}`: {code}");
                if code.is_transient() {
                    return Err(Fault::Unreachable(why));
                }
                self.refusals.push(why);
            }
            Request::Subscribe(filter) => {
                if code == Code::GRANTED_QOS_0 {
                    reporter.warn(&format!("`{filter}` got only QoS 0, so messages can be lost"));
                }
                self.granted.push(filter);
            }
            Request::Unsubscribe(filter) if code.is_refusal() => {
                reporter.warn(&format!("cannot unsubscribe from `{filter}`: {code}"));
            }
            Request::Unsubscribe(filter) => self.possible.retain(|other| *other != filter),
        }
        Ok(())
    }

    /// How the last `ask` ended, once it has.
    pub fn verdict(&self) -> Option<State> {
        self.asked.is_empty().then(|| match self.refusals.as_slice() {
            [] => State::Connected,
            refusals => State::Refused(refusals.join("; ")),
        })
    }
}
