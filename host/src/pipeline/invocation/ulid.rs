//! Sortable ids with a prefix, such as `act_01JF…`.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use crate::message::Clock;

const DIGITS: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
const LENGTH: usize = 26;
const RANDOM_BITS: u32 = 60;
const NANO_BITS: u32 = 20;
const MILLI: u64 = 1_000_000;

/// A ULID whose first 20 bits after the milliseconds are the nanoseconds within them. A node's
/// stamps strictly increase, so its ids do too, and the stamp alone is a key in the ledger.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Ulid {
    prefix: [u8; 3],
    bits: u128,
}

impl Ulid {
    pub const INVOCATION: [u8; 3] = *b"act";
    pub const EVENT: [u8; 3] = *b"evt";
    pub const POLICY: [u8; 3] = *b"pol";
    pub const ADAPTER: [u8; 3] = *b"adp";

    pub fn new(prefix: [u8; 3], clock: &Clock) -> Self {
        Self::from_parts(prefix, clock.stamp(), fastrand::u64(..))
    }

    pub fn from_parts(prefix: [u8; 3], stamp: u64, random: u64) -> Self {
        let time = u128::from(stamp / MILLI) << NANO_BITS | u128::from(stamp % MILLI);
        Self { prefix, bits: time << RANDOM_BITS | u128::from(random % (1 << RANDOM_BITS)) }
    }

    /// When it was made, in nanoseconds since the epoch.
    pub fn stamp(self) -> u64 {
        let millis = (self.bits >> (RANDOM_BITS + NANO_BITS)) as u64;
        let nanos = (self.bits >> RANDOM_BITS) as u64 % (1 << NANO_BITS);
        millis.saturating_mul(MILLI).saturating_add(nanos)
    }

    pub fn random(self) -> u64 {
        self.bits as u64 % (1 << RANDOM_BITS)
    }
}

impl fmt::Display for Ulid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = [b'_'; 4 + LENGTH];
        text[..3].copy_from_slice(&self.prefix);
        for (place, digit) in text[4..].iter_mut().rev().enumerate() {
            *digit = DIGITS[(self.bits >> (5 * place)) as usize % 32];
        }
        f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Ulid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Ulid {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = text.split_once('_').and_then(|(prefix, digits)| {
            let prefix = <[u8; 3]>::try_from(prefix.as_bytes()).ok()?;
            let bits = digits.bytes().try_fold(0_u128, |bits, digit| {
                let value = DIGITS.iter().position(|it| *it == digit.to_ascii_uppercase())?;
                Some(bits.checked_mul(32)? | value as u128)
            })?;
            (digits.len() == LENGTH).then_some(Self { prefix, bits })
        });
        parsed.ok_or("an id is a prefix such as `act_`, and 26 letters and digits")
    }
}

impl Serialize for Ulid {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Ulid {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_sort_as_text_in_the_order_of_their_making() {
        // The time of the example in the ULID specification, which starts with 01ARYZ6S41.
        let clock = Clock::paused(1_469_918_176_385 * MILLI + 999_000);
        let ids: Vec<_> = (0..2000).map(|_| Ulid::new(Ulid::EVENT, &clock)).collect();
        let texts: Vec<_> = ids.iter().map(Ulid::to_string).collect();
        assert!(texts[0].starts_with("evt_01ARYZ6S41") && texts.is_sorted_by(|a, b| a < b));
        for (id, text) in ids.into_iter().zip(texts) {
            assert_eq!(text.parse(), Ok(id));
            assert_eq!(Ulid::from_parts(Ulid::EVENT, id.stamp(), id.random()), id);
        }
        for wrong in ["", "act_", "act_8ZZZZZZZZZZZZZZZZZZZZZZZZZ", "é_01ARYZ6S41U0000000000000000"]
        {
            assert!(wrong.parse::<Ulid>().is_err(), "{wrong}");
        }
    }
}
