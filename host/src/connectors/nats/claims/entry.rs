//! What a key of the bucket holds. Nodes of every version read this.

use std::time::Duration;

use bytes::Bytes;

#[derive(Debug, PartialEq)]
pub(super) enum Entry {
    /// Deleted, which is how a claim is released.
    Free,
    /// `claim RUN SERIAL LEASE_MS`. The lease is the holder's, so nodes need not agree on it.
    Claim { run: String, serial: u64, lease: Duration },
    /// `done`, or `done EXPIRES` in nanoseconds since the Unix epoch.
    Done(Option<u64>),
}

impl Entry {
    pub fn parse(value: &[u8]) -> Option<Self> {
        let words: Vec<_> = str::from_utf8(value).ok()?.split_ascii_whitespace().collect();
        Some(match words[..] {
            [] => Self::Free,
            ["claim", run, serial, lease, ..] if run.bytes().all(is_of_token) => Self::Claim {
                run: run.into(),
                serial: serial.parse().ok()?,
                lease: Duration::from_millis(lease.parse().ok()?),
            },
            ["done"] => Self::Done(None),
            ["done", expires, ..] => Self::Done(Some(expires.parse().ok()?)),
            _ => return None,
        })
    }

    pub fn to_bytes(&self) -> Bytes {
        match self {
            Self::Free => Bytes::new(),
            Self::Claim { run, serial, lease } => {
                format!("claim {run} {serial} {}", lease.as_millis()).into()
            }
            Self::Done(None) => "done".into(),
            Self::Done(Some(expires)) => format!("done {expires}").into(),
        }
    }
}

/// A run's name becomes part of the key of its heartbeat.
fn is_of_token(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_=".contains(&byte)
}

pub(super) fn number(value: &[u8]) -> Option<u64> {
    str::from_utf8(value).ok()?.parse().ok()
}
