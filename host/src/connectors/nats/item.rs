//! Makes a pipeline's item of what a consumer has delivered.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use smol_str::{ToSmolStr, format_smolstr};

use super::hand::{Hand, Place};
use crate::pipeline::{Form, Item};

const MAX_HEADERS: usize = 256;

/// What the subject to acknowledge at says of a message.
struct Origin<'r> {
    stream: &'r str,
    delivered: &'r str,
    place: Place,
}

impl<'r> Origin<'r> {
    fn of(reply: &'r str) -> Option<Self> {
        let tokens: Vec<_> = reply.strip_prefix("$JS.ACK.")?.split('.').collect();
        match tokens[..] {
            // The longer form starts with a domain and an account.
            [stream, _, delivered, sequence, _, time, _]
            | [_, _, stream, _, delivered, sequence, _, time, _, ..] => Some(Self {
                stream,
                delivered,
                place: (sequence.parse().ok()?, time.parse().ok()?),
            }),
            _ => None,
        }
    }
}

/// `None` if it is in hand already, or is not from a stream.
pub(super) fn item(got: &async_nats::Message, hand: &Arc<Hand>, max_bytes: usize) -> Option<Item> {
    let reply = got.reply.as_ref()?;
    let origin = Origin::of(reply)?;
    let ticket = hand.take(origin.place, reply.clone())?;
    let size = got.payload.len();
    let kept = if size > max_bytes { size.min(Item::OVERSIZE_KEPT) } else { size };
    // A slice of the read buffer would keep all of it alive, unseen by any bound.
    let mut item = Item::raw(Bytes::copy_from_slice(&got.payload[..kept]), ticket);
    if size > max_bytes {
        item.form = Form::Oversize(size as u64);
    }
    let message = &mut item.message;
    message.set_meta("nats.delivered", Some(origin.delivered));
    let headers = got.headers.iter().flat_map(|headers| headers.iter());
    let headers: BTreeMap<&str, _> =
        headers.map(|(name, values)| (AsRef::<str>::as_ref(name), values)).collect();
    for (name, values) in headers.into_iter().take(MAX_HEADERS) {
        let value = values.iter().map(|value| value.as_str()).collect::<Vec<_>>().join(", ");
        if name.eq_ignore_ascii_case("content-type") && !value.is_empty() {
            message.set_header("content-type", Some(&value));
        }
        // Some clients give these two a capital.
        let of_trace =
            ["traceparent", "tracestate"].into_iter().find(|it| it.eq_ignore_ascii_case(name));
        message
            .set_meta(&format_smolstr!("nats.header.{}", of_trace.unwrap_or(name)), Some(&value));
    }
    message.set_meta("nats.sequence", Some(&origin.place.0.to_smolstr()));
    message.set_meta("nats.stream", Some(origin.stream));
    message.set_meta("nats.subject", Some(got.subject.as_str()));
    Some(item)
}
