//! An MQTT client that takes as little as it can of the cores that it shares with the contenders.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use rumqttc::mqttbytes::Error::InsufficientBytes;
use rumqttc::mqttbytes::QoS::AtLeastOnce;
use rumqttc::mqttbytes::v4::{Connect, Packet, PubAck, Publish, Subscribe};

/// It publishes to `in` and subscribes to `out`, both at QoS 1.
pub struct Client {
    socket: TcpStream,
    incoming: BytesMut,
    outgoing: BytesMut,
    chunk: Vec<u8>,
    last_id: u16,
}

impl Client {
    pub fn connect(port: u16) -> Self {
        let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        socket.set_nodelay(true).unwrap();
        let mut outgoing = BytesMut::new();
        Connect { keep_alive: 3600, ..Connect::new("load") }.write(&mut outgoing).unwrap();
        Subscribe { pkid: 1, ..Subscribe::new("out", AtLeastOnce) }.write(&mut outgoing).unwrap();
        Self { socket, incoming: BytesMut::new(), outgoing, chunk: vec![0; 1 << 18], last_id: 1 }
    }

    /// It leaves with the next `exchange`.
    pub fn publish(&mut self, payload: &str) {
        self.last_id = self.last_id % u16::MAX + 1;
        let publish = Publish { pkid: self.last_id, ..Publish::new("in", AtLeastOnce, payload) };
        publish.write(&mut self.outgoing).unwrap();
    }

    pub fn set_patience(&self, patience: Duration) {
        self.socket.set_read_timeout(Some(patience)).unwrap();
    }

    /// Writes, reads once, and gives the count of messages that came. `None` if nothing did.
    pub fn exchange(&mut self) -> Option<usize> {
        self.socket.write_all(&self.outgoing).unwrap();
        self.outgoing.advance(self.outgoing.len());
        let length = self.socket.read(&mut self.chunk).ok().filter(|length| *length > 0)?;
        self.incoming.extend_from_slice(&self.chunk[..length]);
        let mut came = 0;
        loop {
            match Packet::read(&mut self.incoming, usize::MAX) {
                Ok(Packet::Publish(publish)) => {
                    assert_eq!(publish.qos, AtLeastOnce);
                    PubAck::new(publish.pkid).write(&mut self.outgoing).unwrap();
                    came += 1;
                }
                Ok(_) => {}
                Err(InsufficientBytes(_)) => return Some(came),
                Err(error) => panic!("{error}"),
            }
        }
    }
}
