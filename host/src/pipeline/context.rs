//! A stage's view of the message in hand. Every rule on what a stage may do is enforced here,
//! for native and Wasm stages alike.

mod holdup;
mod invoking;
mod reply;
mod retake;
mod state;
mod trusted;

pub(crate) use holdup::Holdup;

use std::{fmt, ops::Deref, time::Instant};

use super::journal::Mark;
use super::trip::Trip;
use super::walk::Walk;
use super::witness::Witness;
use super::{Failure, Reason, Seat, Slot, Verdict, clip};
use crate::message::{Message, Priority, is_reserved_meta, non_empty};
use crate::settings::Size;

/// What one call may hold between two flushes.
const MAX_CHILDREN: usize = 100_000;
const MAX_HELD: Size = Size::mib(64);
pub(super) const MAX_BESIDE_PAYLOAD: Size = Size::mib(1);
const MAX_WARNINGS: usize = 16;
const MAX_WARNING: usize = 256;

/// The message in hand, and what a stage can do with it. It dereferences to the [`Message`].
///
/// An edit that breaks a rule or a limit has no effect, and the message then fails with
/// `sealed` or `too_large` whatever the stage answers.
pub struct Context<'a> {
    walk: &'a mut Walk,
    seat: &'a Seat,
    rest: &'a mut [Slot],
    trip: &'a mut Trip,
    /// The message as it entered the stage, once the stage has edited it.
    entered: Option<Message>,
    mark: Mark,
    children: Vec<Message>,
    held: usize,
    violation: Option<Failure>,
    witness: Option<Box<Witness>>,
    /// A rehearsal: its children go nowhere, and its writes never stand.
    dry: bool,
}

impl Deref for Context<'_> {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.trip.message
    }
}

impl Context<'_> {
    /// Replaces the payload.
    pub fn set_payload(&mut self, payload: impl Into<Vec<u8>>) {
        let payload = payload.into();
        if payload != self.payload() && self.fits(payload.len()) {
            self.edit_signed("the payload", |message| message.set_payload(payload.into()));
        }
    }

    /// Sets the kind.
    pub fn set_kind(&mut self, kind: &str) {
        let why = "change the kind, which is sealed from `permit` on";
        if kind != self.kind() && !self.is_forbidden(|duty| duty.kind_sealed.then_some(why)) {
            self.edit_signed("the kind", |message| message.set_kind(kind));
        }
    }

    /// Sets the schema version.
    pub fn set_version(&mut self, version: u32) {
        if version != self.version() {
            self.edit_signed("the version", |message| message.set_version(version));
        }
    }

    /// Sets or clears the recipient.
    pub fn set_to_id(&mut self, node: Option<&str>) {
        if non_empty(node) != self.to_id() {
            self.edit_signed("`to-id`", |message| message.set_to_id(node));
        }
    }

    /// Sets or clears the content key, which is then no longer derived from a template.
    pub fn set_content_key(&mut self, key: Option<&str>) {
        if non_empty(key) != self.content_key() {
            self.edit_signed("the content key", |message| message.set_content_key(key));
        } else {
            self.edit(|message| message.set_content_key(key));
        }
    }

    /// Sets or clears the id of the message that this one answers.
    pub fn set_in_reply_to(&mut self, id: Option<&str>) {
        if non_empty(id) != self.in_reply_to() {
            self.edit_signed("`in-reply-to`", |message| message.set_in_reply_to(id));
        }
    }

    /// Sets or removes a header.
    pub fn set_header(&mut self, name: &str, value: Option<&str>) {
        if value != self.header(name) {
            self.edit_signed("a header", |message| message.set_header(name, value));
        }
    }

    /// Sets or removes an entry of the metadata.
    pub fn set_meta(&mut self, name: &str, value: Option<&str>) {
        if self.may_write_meta(name, value) {
            self.edit(|message| message.set_meta(name, value));
        }
    }

    /// Records a warning on the message's outcome, and lets it go on.
    pub fn warn(&mut self, reason: &str) {
        if self.trip.warnings.len() < MAX_WARNINGS {
            self.trip.warnings.push(clip(reason, MAX_WARNING).to_owned());
        }
    }

    /// Sends a child to the next stage, whether this message continues or is dropped.
    pub fn emit(&mut self, payload: impl Into<Vec<u8>>) {
        self.emit_with(payload, None, []);
    }

    /// The same, with another kind or more metadata than it inherits.
    pub fn emit_with<'m>(
        &mut self,
        payload: impl Into<Vec<u8>>,
        kind: Option<&str>,
        meta: impl IntoIterator<Item = (&'m str, &'m str)>,
    ) {
        if self.seat.sealed {
            return self.refuse_after_sign("emit a child");
        }
        if self.is_forbidden(|duty| (!duty.is_handler).then_some("emit, as only the handler may")) {
            return;
        }
        let mut child = self.child(payload.into().into(), self.walk.env.clock.stamp());
        if let Some(kind) = kind {
            child.set_kind(kind);
        }
        for (name, value) in meta {
            if !self.may_write_meta(name, Some(value))
                || !self.fields_fit(child.weight_beside_payload())
            {
                return;
            }
            child.set_meta(name, Some(value));
        }
        if self.children.len() == MAX_CHILDREN {
            let detail = format_args!("over {MAX_CHILDREN} children were emitted without a flush");
            return self.violate(Reason::TooLarge, detail);
        }
        if let Err(why) = child.refresh_content_key() {
            return self.violate(Reason::BadTemplate, format_args!("a child's content key: {why}"));
        }
        if self.fits(child.payload().len())
            && self.fields_fit(child.weight_beside_payload())
            && self.hold(child.weight())
        {
            self.children.push(child);
        }
    }

    /// Releases the children emitted so far, and waits while downstream is full. They, and
    /// the state written so far, stand even if the call then fails.
    ///
    /// An error means that the call has already failed, that its caller has left, or that the
    /// node is stopping. In an invoke pipeline it releases nothing, as a change is applied whole.
    pub fn flush(&mut self) -> Result<(), Failure> {
        self.check()?;
        if self.seat.duty.is_some() {
            return Ok(());
        }
        if !self.dry {
            self.walk.journal.keep(self.mark);
        }
        self.release();
        self.walk.catch_up();
        self.walk.enter();
        self.walk.cut_short().map_or(Ok(()), Err)
    }

    /// The node's time, in nanoseconds since the Unix epoch.
    pub fn now(&self) -> u64 {
        let now = self.walk.env.clock.now();
        self.witness.iter().for_each(|witness| witness.time(now));
        now
    }

    /// One trait of the node's personality, such as `chill`, from 0 to 100.
    pub fn personality(&self, name: &str) -> Option<u8> {
        self.walk.env.personality.get(name).copied()
    }
}

impl<'a> Context<'a> {
    #[inline]
    pub(super) fn new(
        walk: &'a mut Walk,
        seat: &'a Seat,
        rest: &'a mut [Slot],
        trip: &'a mut Trip,
    ) -> Self {
        Self {
            mark: walk.journal.mark(),
            walk,
            seat,
            rest,
            trip,
            children: Vec::new(),
            entered: None,
            held: 0,
            violation: None,
            witness: None,
            dry: false,
        }
    }

    /// The stage's answer, unless the call has broken a rule.
    #[inline]
    pub(crate) fn decide(&mut self, verdict: Verdict) -> Verdict {
        if self.entered.is_some() && matches!(verdict, Verdict::Continue) && !self.seat.sealed {
            let refreshed = self.trip.message.refresh_content_key();
            refreshed.unwrap_or_else(|why| self.violate(Reason::BadTemplate, why));
        }
        self.violation.take().map_or(verdict, Verdict::Fail)
    }

    /// Ends the call: its edits, writes and children either stand or are discarded.
    #[inline]
    pub(super) fn finish(&mut self, verdict: Verdict) -> Verdict {
        let verdict = self.decide(verdict);
        if matches!(verdict, Verdict::Fail(_)) {
            self.undo();
        } else if !self.children.is_empty() {
            self.release();
        }
        verdict
    }

    fn release(&mut self) {
        self.held = 0;
        if let Some(witness) = &mut self.witness {
            witness.children(&self.children);
        }
        if let Some(underway) = &mut self.trip.underway {
            return underway.emitted.append(&mut self.children);
        }
        let start = self.trip.elsewhere.map(|_| Instant::now());
        for child in self.children.drain(..) {
            if self.dry || self.walk.env.control.is_halted() {
                break;
            }
            self.walk.child(self.rest, child, self.trip.number);
        }
        self.trip.elsewhere =
            self.trip.elsewhere.zip(start).map(|(spent, start)| spent + start.elapsed());
    }

    fn edit_signed(&mut self, what: &str, change: impl FnOnce(&mut Message)) {
        let why = "change what `record` has sealed; place it before `record`";
        if self.seat.sealed {
            self.refuse_after_sign(format_args!("change {what}"));
        } else if !self.is_forbidden(|duty| duty.parameters_sealed.then_some(why)) {
            self.edit(change);
        }
    }

    fn edit(&mut self, change: impl FnOnce(&mut Message)) {
        if self.violation.is_some() {
            return;
        }
        let message = &mut self.trip.message;
        self.entered.get_or_insert_with(|| message.clone());
        let before = message.weight_beside_payload();
        change(message);
        let after = message.weight_beside_payload();
        if after > before {
            self.fields_fit(after);
        }
    }

    fn refuse_after_sign(&mut self, deed: impl fmt::Display) {
        let name = &self.seat.name;
        let detail = format!("stage `{name}` cannot {deed} after `sign`; place it before `sign`");
        self.violate(Reason::Sealed, detail);
    }

    fn may_write_meta(&mut self, name: &str, value: Option<&str>) -> bool {
        if name == Priority::META && value.is_some_and(|value| Priority::named(value).is_none()) {
            self.warn("`priority` is not low, normal, high or critical, and so counts as unset");
        }
        if is_reserved_meta(name) {
            let name = clip(name, MAX_WARNING);
            self.violate(
                Reason::Sealed,
                format_args!("only the host writes the metadata `{name}`"),
            );
        }
        self.violation.is_none()
    }

    fn fits(&mut self, payload: usize) -> bool {
        if payload > self.walk.env.max_message {
            self.violation.get_or_insert(Failure::oversize(payload as u64, &self.walk.env));
        }
        self.violation.is_none()
    }

    fn fields_fit(&mut self, weight: usize) -> bool {
        if weight > MAX_BESIDE_PAYLOAD.bytes() {
            self.violation.get_or_insert_with(Failure::heavy);
        }
        self.violation.is_none()
    }

    fn hold(&mut self, weight: usize) -> bool {
        self.held += weight;
        if self.held > MAX_HELD.bytes() {
            let detail = format_args!(
                "the call holds over {MAX_HELD} of children and state without a flush"
            );
            self.violate(Reason::TooLarge, detail);
        }
        self.violation.is_none()
    }

    #[cold]
    fn violate(&mut self, reason: Reason, detail: impl fmt::Display) {
        self.violation.get_or_insert_with(|| Failure::new(reason, detail));
    }
}
