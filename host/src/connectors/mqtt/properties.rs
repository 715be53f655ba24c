//! Checks of topic filters, and of the packets that a broker sends.

use bytes::{BufMut, BytesMut};
use rumqttc::v5::mqttbytes::{QoS, v5};

use super::decode::{Decoder, Packet};
use super::filter::{Filter, check_topic, loops};
use super::settings::Version;
use crate::message::{Message, Place, Template};

/// The specification's rules, one to a line.
pub(super) fn model(pattern: &[&str], topic: &[&str], first: bool) -> bool {
    match (pattern, topic) {
        (["#" | "+", ..], [level, ..]) if first && level.starts_with('$') => false,
        (["#"], _) | ([], []) => true,
        (["+", pattern @ ..], [_, topic @ ..]) => model(pattern, topic, false),
        ([a, pattern @ ..], [b, topic @ ..]) => a == b && model(pattern, topic, false),
        _ => false,
    }
}

/// The filter, and its levels past any `$share/GROUP`.
fn filter(text: &str) -> Option<(Filter, Vec<&str>)> {
    let filter = Filter::try_from(text.to_owned()).ok()?;
    let levels: Vec<_> =
        text.split('/').skip(if text.starts_with("$share/") { 2 } else { 0 }).collect();
    assert!(rumqttc::valid_filter(&levels.join("/")), "{text}");
    Some((filter, levels))
}

/// Answers whether the first filter matches the topic.
pub(crate) fn check_filters(one: &str, other: &str, topic: &str, template: &str) -> bool {
    let Some((wide, levels)) = filter(one).filter(|_| !topic.contains(['+', '#'])) else {
        return false;
    };
    let takes =
        |levels: &[&str], topic: &str| model(levels, &Vec::from_iter(topic.split('/')), true);
    let is_match = takes(&levels, topic);
    assert_eq!(wide.matches(topic), is_match);
    if let Some((narrow, levels)) = filter(other) {
        assert!(is_match || !wide.covers(&narrow) || !takes(&levels, topic));
    }
    let template =
        Template::try_from(template.to_owned()).ok().filter(|it| check_topic(it).is_ok());
    // An empty value can bring a `$` of the template to the front.
    let is_plain = |it: &Template| !topic.is_empty() && it.fields().all(|field| field != "from");
    if let Some(template) = template.filter(|it| is_plain(it) && loops(it, &wide))
        && let Ok(sent) =
            template.render(&Message::new("k", "").with_meta("m", topic), Place::Topic)
    {
        assert!(takes(&levels, &sent), "{sent} does not come back");
    }
    is_match
}

/// The packets are the same however the stream is cut, and as a payload it comes back whole.
pub(crate) fn check_packets(is_v5: bool, limit: usize, step: usize, stream: &[u8]) {
    let version = if is_v5 { Version::V5 } else { Version::V3 };
    assert_eq!(packets(version, limit, step, stream), packets(version, limit, 60_000, stream));
    let stream = &stream[..stream.len().min(60_000)];
    let (publish, mut bytes) =
        (v5::Publish::new("t", QoS::AtMostOnce, stream.to_vec(), None), BytesMut::new());
    publish.write(&mut bytes).expect("a small packet");
    let mut decoder = Decoder::new(Version::V5, limit);
    decoder.room().put_slice(&bytes);
    let Ok(Some(Packet::Publish(read))) = decoder.next() else { panic!("no PUBLISH") };
    assert_eq!(read.oversize, (stream.len() > limit).then_some(stream.len() as u64));
    assert_eq!(read.payload, &stream[..stream.len().min(limit.max(1024))]);
}

fn packets(version: Version, limit: usize, step: usize, stream: &[u8]) -> Vec<String> {
    let (mut decoder, mut seen) = (Decoder::new(version, limit), Vec::new());
    for chunk in stream.chunks(step) {
        decoder.room().put_slice(chunk);
        while let Some(packet) = decoder.next().transpose() {
            seen.push(format!("{packet:?}"));
            match packet {
                Ok(Packet::Publish(it)) => assert!(it.properties.count() < stream.len()),
                Ok(_) => {}
                Err(_) => return seen,
            }
        }
    }
    seen
}

#[cfg(test)]
#[test]
fn what_is_called_a_loop_comes_back() {
    use crate::properties::seeded::{holds_for, joined};

    let filter =
        || joined(&["a", "a", "", "+", "+", "+", "#", "#", "$s", "$share/g", "a+"], "/", 3);
    let template =
        joined(&["a", "", "$s", "{kind}", "{meta.m}", "{meta.m*}", "a{meta.m*}"], "/", 3);
    let inputs = (filter(), filter(), joined(&["a", "a", "", "$s"], "/", 4), template);
    holds_for(3000, inputs, |(one, other, topic, template)| {
        check_filters(&one, &other, &topic, &template)
    });
}
