//! The packets that a broker sends, read in place and in bounded memory.

use std::borrow::Cow;

use bytes::{BufMut, Bytes};
use rumqttc::v5::mqttbytes::v5::ConnAckProperties;

use super::reason::Code;
use super::settings::Version;
use super::state::Fault;
use crate::pipeline::Item;

/// One read takes no more, which bounds the batch of messages that it makes.
const READ_SIZE: usize = 64 << 10;
/// Bounds any packet but a PUBLISH, and is the least that a PUBLISH's properties may take.
const MAX_CONTROL: usize = 256 << 10;

#[derive(Debug, PartialEq)]
pub(super) enum Packet<'a> {
    ConnAck {
        code: Code,
        session_present: bool,
        properties: Option<Box<ConnAckProperties>>,
    },
    Publish(Publish<'a>),
    PubAck(u16, Code),
    PubRec(u16, Code),
    PubComp(u16, Code),
    /// A SUBACK or an UNSUBACK, for one filter.
    Answer(u16, Code),
    PingResp,
}

#[derive(Debug, PartialEq)]
pub(super) struct Publish<'a> {
    /// None at QoS 0.
    pub pkid: Option<u16>,
    pub retained: bool,
    pub topic: Cow<'a, str>,
    pub properties: Properties<'a>,
    /// Only its start, if it is oversize.
    pub payload: &'a [u8],
    pub oversize: Option<u64>,
}

pub(super) struct Decoder {
    version: Version,
    max_payload: usize,
    bytes: Vec<u8>,
    /// Where the next packet starts. It lies past the end of `bytes` while the rest of an
    /// oversize message is still to come, and so that rest is dropped as it arrives.
    next: usize,
}

impl Decoder {
    pub fn new(version: Version, max_payload: usize) -> Self {
        Self { version, max_payload, bytes: Vec::new(), next: 0 }
    }

    /// Room for one read.
    pub fn room(&mut self) -> impl BufMut {
        let used = self.next.min(self.bytes.len());
        self.bytes.drain(..used);
        self.next -= used;
        self.bytes.reserve(READ_SIZE);
        (&mut self.bytes).limit(READ_SIZE)
    }

    /// Gives back the memory that a large message took.
    pub fn shrink(&mut self) {
        self.bytes.shrink_to(2 * READ_SIZE);
    }

    /// The next packet, if enough of it has arrived. A DISCONNECT is an error.
    pub fn next(&mut self) -> Result<Option<Packet<'_>>, Fault> {
        let arrived = self.bytes.get(self.next..).unwrap_or_default();
        match read(arrived, self.version, self.max_payload) {
            Ok((packet, size)) => {
                self.next += size;
                Ok(Some(packet))
            }
            Err(Stop::Short) => Ok(None),
            Err(Stop::Malformed) => Err(not_mqtt()),
            Err(Stop::Disconnect(code)) => Err(Fault::Unreachable(format!("it hung up: {code}"))),
        }
    }
}

pub(super) fn not_mqtt() -> Fault {
    Fault::Unreachable("what it sent is not valid MQTT; check the port and `version`".into())
}

enum Stop {
    Short,
    Malformed,
    Disconnect(Code),
}

/// A packet and its whole size.
fn read(arrived: &[u8], version: Version, max_payload: usize) -> Result<(Packet<'_>, usize), Stop> {
    let mut cursor = Cursor(arrived);
    let first = cursor.byte()?;
    // QoS 2 is never asked for, and so never comes.
    let is_publish = first & 0xf4 == 0x30;
    if !is_publish && !matches!(first, 0x20 | 0x40 | 0x50 | 0x70 | 0x90 | 0xb0 | 0xd0 | 0xe0) {
        return Err(Stop::Malformed);
    }
    let length = cursor.varint()?;
    let size = arrived.len() - cursor.0.len() + length;
    let whole = cursor.0.len() >= length;
    let body = Cursor(&cursor.0[..length.min(cursor.0.len())]);
    let packet = match (is_publish, whole) {
        (true, _) => publish(first, body, length, version, max_payload).map(Packet::Publish),
        _ if length > MAX_CONTROL => Err(Stop::Malformed),
        (false, true) => control(first, body, version),
        (false, false) => Err(Stop::Short),
    };
    match packet {
        Err(Stop::Short) if whole => Err(Stop::Malformed),
        other => Ok((other?, size)),
    }
}

fn publish(
    first: u8,
    mut body: Cursor<'_>,
    length: usize,
    version: Version,
    max_payload: usize,
) -> Result<Publish<'_>, Stop> {
    let arrived = body.0.len();
    let topic = body.text()?;
    let pkid = if first & 0b10 == 0 { None } else { Some(body.number()?) };
    let properties_size = if version == Version::V5 { body.varint()? } else { 0 };
    let rest = length - (arrived - body.0.len());
    let size = rest.checked_sub(properties_size).ok_or(Stop::Malformed)?;
    let (properties, payload, oversize) = if properties_size > max_payload.max(MAX_CONTROL) {
        (&[][..], &[][..], Some(rest as u64))
    } else if size > max_payload {
        (body.take(properties_size)?, body.take(size.min(Item::OVERSIZE_KEPT))?, Some(size as u64))
    } else {
        (body.take(properties_size)?, body.take(size)?, None)
    };
    let properties = Properties(Cursor(properties));
    Ok(Publish { pkid, retained: first & 1 == 1, topic, properties, payload, oversize })
}

fn control(first: u8, mut body: Cursor<'_>, version: Version) -> Result<Packet<'static>, Stop> {
    let code_if_any = |mut body: Cursor| body.byte().map_or(Code::SUCCESS, Code);
    match first {
        0x20 => {
            let session_present = body.byte()? & 1 == 1;
            let code = Code::of_login(body.byte()?);
            let properties = match body.0 {
                [] => Ok(None),
                rest => ConnAckProperties::read(&mut Bytes::copy_from_slice(rest)),
            };
            let properties = properties.map_err(|_| Stop::Malformed)?.map(Box::new);
            Ok(Packet::ConnAck { code, session_present, properties })
        }
        0x40 => Ok(Packet::PubAck(body.number()?, code_if_any(body))),
        0x50 => Ok(Packet::PubRec(body.number()?, code_if_any(body))),
        0x70 => Ok(Packet::PubComp(body.number()?, code_if_any(body))),
        0x90 | 0xb0 => {
            let pkid = body.number()?;
            if version == Version::V5 {
                let properties_size = body.varint()?;
                body.take(properties_size)?;
            }
            Ok(Packet::Answer(pkid, code_if_any(body)))
        }
        0xd0 => Ok(Packet::PingResp),
        _ => Err(Stop::Disconnect(code_if_any(body))),
    }
}

/// The properties of a PUBLISH. They end early at one that cannot be read: to hang up
/// would only bring the same message again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Properties<'a>(Cursor<'a>);

#[derive(Debug, PartialEq)]
pub(super) enum Property<'a> {
    User(Cow<'a, str>, Cow<'a, str>),
    /// The label of a subscription that the message came by.
    Label(u32),
    Other,
}

impl<'a> Iterator for Properties<'a> {
    type Item = Property<'a>;

    fn next(&mut self) -> Option<Property<'a>> {
        let cursor = &mut self.0;
        let unused = match cursor.byte().ok()? {
            0x26 => return Some(Property::User(cursor.text().ok()?, cursor.text().ok()?)),
            0x0b => return Some(Property::Label(cursor.varint().ok()? as u32)),
            0x01 => 1,
            0x23 => 2,
            0x02 => 4,
            0x03 | 0x08 | 0x09 => cursor.number().ok()?.into(),
            _ => return None,
        };
        cursor.take(unused).ok().map(|_| Property::Other)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8], Stop> {
        self.0.split_off(..count).ok_or(Stop::Short)
    }

    fn byte(&mut self) -> Result<u8, Stop> {
        Ok(self.take(1)?[0])
    }

    fn number(&mut self) -> Result<u16, Stop> {
        Ok(u16::from_be_bytes([self.byte()?, self.byte()?]))
    }

    fn varint(&mut self) -> Result<usize, Stop> {
        let mut value = 0;
        for shift in [0, 7, 14, 21] {
            let byte = self.byte()?;
            value |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Stop::Malformed)
    }

    fn text(&mut self) -> Result<Cow<'a, str>, Stop> {
        let length = self.number()?;
        self.take(length.into()).map(String::from_utf8_lossy)
    }
}

#[cfg(test)]
mod tests {
    use bytes::BytesMut;
    use rumqttc::v5::mqttbytes::{QoS, v5};

    use super::*;

    fn packet(payload: Vec<u8>, properties: v5::PublishProperties) -> Vec<u8> {
        let packet = v5::Publish::new("é/t", QoS::AtLeastOnce, payload, Some(properties));
        let mut bytes = BytesMut::new();
        v5::Publish { pkid: 9, ..packet }.write(&mut bytes).unwrap();
        bytes.into()
    }

    fn every_property() -> v5::PublishProperties {
        v5::PublishProperties {
            payload_format_indicator: Some(1),
            message_expiry_interval: Some(60),
            topic_alias: Some(1),
            response_topic: Some("r".into()),
            correlation_data: Some("c".into()),
            user_properties: vec![("k".into(), "v".into())],
            subscription_identifiers: vec![1, 300, 268_435_455],
            content_type: Some("t".into()),
        }
    }

    #[test]
    fn a_packet_is_read_when_its_last_byte_arrives() {
        let mut decoder = Decoder::new(Version::V5, 1000);
        for byte in packet(vec![7; 200], every_property()) {
            assert_eq!(decoder.next(), Ok(None));
            decoder.room().put_u8(byte);
        }
        let Ok(Some(Packet::Publish(publish))) = decoder.next() else { panic!("no PUBLISH") };
        assert_eq!((publish.pkid, &*publish.topic), (Some(9), "é/t"));
        assert_eq!(publish.payload, [7; 200]);
        let known: Vec<_> = publish.properties.filter(|one| *one != Property::Other).collect();
        assert_eq!(known[0], Property::User("k".into(), "v".into()));
        assert_eq!(known[1..], [1, 300, 268_435_455].map(Property::Label));
    }

    #[test]
    fn an_oversize_message_is_never_held() {
        let user_properties = vec![("k".into(), "v".repeat(59_994)); 100];
        let stream = [
            packet(vec![1; 8 << 20], Default::default()),
            packet(vec![2; 3], v5::PublishProperties { user_properties, ..Default::default() }),
            packet(vec![3; 2000], Default::default()),
        ];
        let mut decoder = Decoder::new(Version::V5, 2000);
        let mut seen = Vec::new();
        for chunk in stream.concat().chunks(50_000) {
            decoder.room().put_slice(chunk);
            assert!(decoder.bytes.capacity() <= 4 * READ_SIZE);
            while let Some(Packet::Publish(publish)) = decoder.next().unwrap() {
                seen.push((publish.payload.to_vec(), publish.oversize));
            }
        }
        let expected =
            [(vec![1; 1024], Some(8 << 20)), (vec![], Some(6_000_003)), (vec![3; 2000], None)];
        assert_eq!(seen, expected);
    }

    #[test]
    fn a_damaged_packet_is_read_refused_or_waited_for() {
        let connack = vec![0x20, 11, 1, 0, 8, 0x21, 0, 20, 0x27, 0, 0, 1, 0];
        let whole = [packet(vec![1; 9], every_property()), connack, vec![0x90, 4, 0, 1, 0, 1]];
        let mut random = fastrand::Rng::with_seed(3);
        let mut results = [0; 3];
        for round in 0..20_000 {
            let mut bytes = whole[round % 3].clone();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                bytes[at] = random.u8(..);
            }
            let version = if random.bool() { Version::V3 } else { Version::V5 };
            let mut decoder = Decoder::new(version, random.usize(..20));
            decoder.room().put_slice(&bytes);
            results[match decoder.next() {
                Ok(Some(Packet::Publish(publish))) => {
                    assert!(publish.properties.count() < bytes.len());
                    0
                }
                Ok(Some(_)) => 0,
                Ok(None) => 1,
                Err(_) => 2,
            }] += 1;
        }
        assert!(results.iter().all(|count| *count > 1000), "{results:?}");
    }
}
