//! The packets that a client sends, in either version.

use std::fmt::Display;

use bytes::{Bytes, BytesMut};
use rumqttc::v5::mqttbytes::{QoS as QoS5, v5};
use rumqttc::{QoS, mqttbytes::v4};

use super::link::Role;
use super::settings::Version;
use super::state::Fault;
use super::{Filter, Link, Manner};
use crate::settings::Secret;

/// How many messages may be unacknowledged at once, where this side has a say.
pub(super) const WINDOW: u16 = 1024;

/// Packets that wait to be written.
pub(super) struct Encoder {
    version: Version,
    pub bytes: BytesMut,
}

impl Encoder {
    pub fn new(version: Version) -> Self {
        Self { version, bytes: BytesMut::new() }
    }

    /// It must be the first packet: rumqttc writes its flags at a fixed place in the buffer.
    pub fn connect(&mut self, link: &Link, role: &Role) -> Result<(), Fault> {
        let settings = &link.settings;
        let client_id = link.client_id(role);
        let keep_alive = u16::try_from(settings.keep_alive.0.as_secs()).unwrap_or(u16::MAX);
        let lasting = matches!(role, Role::Input);
        let username = settings.username.as_deref().unwrap_or_default();
        let password = settings.password.as_ref().map_or("", Secret::expose);
        if self.version == Version::V3 {
            let mut packet = v4::Connect::new(client_id);
            (packet.keep_alive, packet.clean_session) = (keep_alive, !lasting);
            return written(packet.set_login(username, password).write(&mut self.bytes));
        }
        // No maximum packet size is given: a broker discards what is over it, without a word.
        let expiry = u32::try_from(settings.session_expiry.0.as_secs()).unwrap_or(u32::MAX);
        let properties = lasting.then(|| v5::ConnectProperties {
            session_expiry_interval: Some(expiry.max(1)),
            receive_maximum: Some(WINDOW),
            ..v5::ConnectProperties::new()
        });
        let packet = v5::Connect { keep_alive, client_id, clean_start: !lasting, properties };
        written(packet.write(&None, &Some(v5::Login::new(username, password)), &mut self.bytes))
    }

    /// In MQTT 5, the broker marks what it sends for this filter with `label`.
    pub fn subscribe(
        &mut self,
        pkid: u16,
        filter: &Filter,
        label: Option<u32>,
    ) -> Result<(), Fault> {
        if self.version == Version::V3 {
            let packet = v4::Subscribe::new(filter.as_str(), QoS::AtLeastOnce);
            return written(v4::Subscribe { pkid, ..packet }.write(&mut self.bytes));
        }
        let mut filter = v5::Filter::new(filter.as_str(), QoS5::AtLeastOnce);
        filter.retain_forward_rule = v5::RetainForwardRule::OnNewSubscribe;
        let id = label.map(|label| label as usize);
        let properties = Some(v5::SubscribeProperties { id, user_properties: Vec::new() });
        written(v5::Subscribe { pkid, filters: vec![filter], properties }.write(&mut self.bytes))
    }

    pub fn unsubscribe(&mut self, pkid: u16, filter: &Filter) -> Result<(), Fault> {
        let (topics, out) = (vec![filter.to_string()], &mut self.bytes);
        match self.version {
            Version::V3 => written(v4::Unsubscribe { pkid, topics }.write(out)),
            Version::V5 => {
                written(v5::Unsubscribe { pkid, filters: topics, properties: None }.write(out))
            }
        }
    }

    /// Writes nothing if the packet would be over `limit`; the error then says so.
    pub fn publish<'p>(
        &mut self,
        pkid: u16,
        manner: Manner,
        topic: String,
        payload: Bytes,
        user_properties: impl Iterator<Item = (&'static str, &'p str)>,
        limit: usize,
    ) -> Result<(), String> {
        let fits = |size| match size > limit {
            true => Err(format!("its packet has {size} bytes, and the most allowed is {limit}")),
            false => Ok(()),
        };
        let (dup, retain) = (false, manner.retain);
        let (qos, qos5, pkid) = match manner.qos {
            0 => (QoS::AtMostOnce, QoS5::AtMostOnce, 0),
            1 => (QoS::AtLeastOnce, QoS5::AtLeastOnce, pkid),
            _ => (QoS::ExactlyOnce, QoS5::ExactlyOnce, pkid),
        };
        if self.version == Version::V3 {
            let packet = v4::Publish { dup, qos, retain, topic, pkid, payload };
            fits(packet.size())?;
            return packet.write(&mut self.bytes).map(drop).map_err(|why| why.to_string());
        }
        let (qos, topic) = (qos5, topic.into());
        let user_properties: Vec<_> =
            user_properties.map(|(name, value)| (name.into(), value.into())).collect();
        let properties = (!user_properties.is_empty())
            .then(|| v5::PublishProperties { user_properties, ..Default::default() });
        let packet = v5::Publish { dup, qos, retain, topic, pkid, payload, properties };
        fits(packet.size())?;
        packet.write(&mut self.bytes).map(drop).map_err(|why| why.to_string())
    }

    // The packets below are the same in both versions.

    pub fn acknowledge(&mut self, pkid: u16) -> Result<(), Fault> {
        written(v4::PubAck::new(pkid).write(&mut self.bytes))
    }

    pub fn release(&mut self, pkid: u16) -> Result<(), Fault> {
        written(v4::PubRel::new(pkid).write(&mut self.bytes))
    }

    pub fn ping(&mut self) -> Result<(), Fault> {
        written(v4::PingReq.write(&mut self.bytes))
    }

    pub fn disconnect(&mut self) -> Result<(), Fault> {
        written(v4::Disconnect.write(&mut self.bytes))
    }
}

fn written(result: Result<usize, impl Display>) -> Result<(), Fault> {
    result.map(drop).map_err(|why| Fault::Refused(format!("a packet cannot be written: {why}")))
}
