//! W3C Trace Context: which trace a trip is part of, and how that is handed on.

use std::fmt;

use parking_lot::Mutex;
use smol_str::SmolStr;

use crate::message::Message;

/// The names of a `traceparent` and its `tracestate`.
type Names = [&'static str; 2];

const HEADERS: Names = ["traceparent", "tracestate"];
/// The metadata that holds the span of the message's latest trip.
const OWN: Names = ["host.traceparent", "host.tracestate"];
const OF_INPUTS: [Names; 3] = [
    ["http.header.traceparent", "http.header.tracestate"],
    ["mqtt.user.traceparent", "mqtt.user.tracestate"],
    ["nats.header.traceparent", "nats.header.tracestate"],
];
/// As much as the standard asks to be passed on.
const MAX_STATE: usize = 512;

/// One span of one trace. Neither id is zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TraceParent {
    pub trace: u128,
    pub span: u64,
    pub sampled: bool,
}

/// Where the span of a trip hangs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Descent {
    /// Its trace starts with it.
    Root,
    /// Under a span that its sender has named.
    Remote(u64),
    /// Under an earlier trip on this node.
    Local(u64),
}

/// Which traces are exported.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sampling {
    /// Of those that start here.
    pub share: f64,
    /// How many more a second, at the wish of senders that are not clients.
    pub max_followed: u64,
}

/// Gives each trip its span, while traces are on.
#[derive(Default)]
pub(crate) struct Sampler(Mutex<Option<Quota>>);

struct Quota {
    sampling: Sampling,
    second: u64,
    followed: u64,
}

impl TraceParent {
    /// The span of the message's latest trip.
    #[inline]
    pub fn of(message: &Message) -> Option<Self> {
        Self::parse(message.meta(OWN[0])?)
    }

    /// What goes with that span, for other systems to read.
    pub fn state_of(message: &Message) -> Option<&str> {
        message.meta(OWN[1]).filter(is_fit_state)
    }

    /// The headers by which a receiver of the message goes on with its trace.
    #[inline]
    pub fn headers(message: &Message) -> impl Iterator<Item = (&'static str, &str)> {
        let parent = message.meta(OWN[0]).filter(|text| Self::parse(text).is_some());
        let values = [parent, parent.and_then(|_| Self::state_of(message))];
        HEADERS.into_iter().zip(values).filter_map(|(name, value)| Some((name, value?)))
    }

    /// Puts them among its signed fields, which every transport carries.
    #[inline]
    pub fn write_headers(message: &mut Message) {
        if let Some(own) = Self::of(message) {
            let state = Self::state_of(message).map(SmolStr::new);
            message.set_header(HEADERS[0], Some(&own.to_string()));
            message.set_header(HEADERS[1], state.as_deref());
        }
    }

    /// Makes `to` a part of the same trace, under the span of `from`.
    pub fn hand_on(from: &Message, to: &mut Message) {
        for name in OWN {
            from.meta(name).inspect(|value| to.set_meta(name, Some(value)));
        }
    }

    pub(super) fn is_own_meta(name: &str) -> bool {
        OWN.contains(&name)
    }

    fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('-');
        let mut field = |digits| {
            let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
            let part = parts.next().filter(|it| it.len() == digits && it.bytes().all(is_digit))?;
            u128::from_str_radix(part, 16).ok()
        };
        let (version, trace, span, flags) = (field(2)?, field(32)?, field(16)?, field(2)?);
        // A later version may add fields.
        let is_known = version != 0xff && (version > 0 || parts.next().is_none());
        let parent = Self { trace, span: span as u64, sampled: flags & 1 == 1 };
        (is_known && trace > 0 && span > 0 && !text.contains(char::is_control)).then_some(parent)
    }
}

impl fmt::Display for TraceParent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "00-{:032x}-{:016x}-{:02x}", self.trace, self.span, u8::from(self.sampled))
    }
}

fn is_fit_state(state: &&str) -> bool {
    (1..=MAX_STATE).contains(&state.len()) && state.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

/// The span that the message's sender has named, and the state from the same place.
fn remote_parent(message: &Message) -> Option<(TraceParent, Option<SmolStr>)> {
    let of_inputs = OF_INPUTS.into_iter().map(|names| names.map(|name| message.meta(name)));
    of_inputs.chain([HEADERS.map(|name| message.header(name))]).find_map(|[parent, state]| {
        Some((TraceParent::parse(parent?)?, state.filter(is_fit_state).map(SmolStr::new)))
    })
}

impl Sampler {
    /// `None` turns traces off.
    pub fn set(&self, sampling: Option<Sampling>) {
        *self.0.lock() = sampling.map(|sampling| Quota { sampling, second: 0, followed: 0 });
    }

    /// Changes only metadata, so a signature stands.
    pub(super) fn begin(&self, message: &mut Message, now: u64) -> Option<Descent> {
        let share = self.0.lock().as_ref()?.sampling.share;
        // By chance and not by the trace's id, which a sender can choose.
        let is_drawn = fastrand::f64() < share;
        let (trace, sampled, descent) = if let Some(own) = TraceParent::of(message) {
            (own.trace, own.sampled, Descent::Local(own.span))
        } else if let Some((parent, state)) = remote_parent(message) {
            message.set_meta(OWN[1], state.as_deref());
            let is_client = message.meta("auth.client").is_some();
            let sampled = parent.sampled && (is_drawn || is_client || self.may_follow(now));
            (parent.trace, sampled, Descent::Remote(parent.span))
        } else {
            (fastrand::u128(1..), is_drawn, Descent::Root)
        };
        let own = TraceParent { trace, span: fastrand::u64(1..), sampled };
        message.set_meta(OWN[0], Some(&own.to_string()));
        Some(descent)
    }

    fn may_follow(&self, now: u64) -> bool {
        let (mut quota, second) = (self.0.lock(), now / 1_000_000_000);
        let Some(quota) = quota.as_mut() else { return false };
        if quota.second != second {
            (quota.second, quota.followed) = (second, 0);
        }
        quota.followed += 1;
        quota.followed <= quota.sampling.max_followed
    }
}
