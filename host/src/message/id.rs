//! A message's id.

use std::fmt;

/// The first half of the hash of a message's kind, sender, time and payload.
/// It is shown as 32 lower-case hex digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id(pub(crate) [u8; 16]);

impl Id {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        // With no branch on a digit, which the processor would guess wrong half of the time.
        let digits: &[u8; 32] = text.as_bytes().try_into().ok()?;
        let is_digit = |it: &u8| (it.wrapping_sub(b'0') < 10) | (it.wrapping_sub(b'a') < 6);
        let value = |at: usize| (digits[at] & 15) + (digits[at] >> 6) * 9;
        let valid = digits.iter().fold(true, |all, digit| all & is_digit(digit));
        valid.then(|| Self(std::array::from_fn(|at| value(2 * at) << 4 | value(2 * at + 1))))
    }

    pub(super) fn digits(self) -> [u8; 32] {
        let mut digits = [0; 32];
        hex::encode_to_slice(self.0, &mut digits).expect("two digits a byte");
        digits
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.digits()))
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
