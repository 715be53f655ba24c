//! The codes with which a broker answers.

use std::fmt;

/// An MQTT 5 reason code. The few of 3.1.1 are translated to these.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Code(pub u8);

impl Code {
    pub const SUCCESS: Self = Self(0);
    /// In a SUBACK, success is the QoS that was granted.
    pub const GRANTED_QOS_0: Self = Self(0);

    /// A CONNACK's code. Those under 0x80 are 3.1.1's, which an old broker also gives to a
    /// client that speaks 5.
    pub fn of_login(code: u8) -> Self {
        Self(match code {
            1 => 0x84,
            2 => 0x85,
            3 => 0x88,
            4 => 0x86,
            5 => 0x87,
            6..0x80 => 0x80,
            _ => code,
        })
    }

    pub fn is_refusal(self) -> bool {
        self.0 >= 0x80
    }

    /// Whether the same request may succeed later.
    pub fn is_transient(self) -> bool {
        matches!(self.0, 0x88 | 0x89 | 0x8b | 0x91..=0x93 | 0x96 | 0x97 | 0x9c | 0x9f)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            0x00 => "normal disconnection",
            0x80 => "unspecified error",
            0x81 => "malformed packet",
            0x82 => "protocol error",
            0x83 => "implementation specific error",
            0x84 => "unsupported protocol version",
            0x85 => "client identifier not valid",
            0x86 => "bad user name or password",
            0x87 => "not authorized",
            0x88 => "server unavailable",
            0x89 => "server busy",
            0x8a => "banned",
            0x8b => "server shutting down",
            0x8c => "bad authentication method",
            0x8d => "keep alive timeout",
            0x8e => "session taken over",
            0x8f => "topic filter invalid",
            0x90 => "topic name invalid",
            0x91 => "packet identifier in use",
            0x92 => "packet identifier not found",
            0x93 => "receive maximum exceeded",
            0x94 => "topic alias invalid",
            0x95 => "packet too large",
            0x96 => "message rate too high",
            0x97 => "quota exceeded",
            0x98 => "administrative action",
            0x99 => "payload format invalid",
            0x9a => "retain not supported",
            0x9b => "QoS not supported",
            0x9c => "use another server",
            0x9d => "server moved",
            0x9e => "shared subscriptions not supported",
            0x9f => "connection rate exceeded",
            0xa0 => "maximum connect time",
            0xa1 => "subscription identifiers not supported",
            0xa2 => "wildcard subscriptions not supported",
            other => return write!(f, "reason code {other:#04x}"),
        })
    }
}
