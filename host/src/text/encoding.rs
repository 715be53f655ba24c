//! Tells an encoding from the first bytes. The answer never depends on how they were cut.

/// The byte-order mark in UTF-8.
pub(crate) const MARK: &[u8] = "\u{feff}".as_bytes();

/// How many units of a long first line are looked at.
const SAMPLE: usize = 512;
/// So many ASCII characters in UTF-16 are no accident.
const CONVINCING: usize = 8;

/// What is known of some bytes before they are read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Content {
    Text,
    /// Text or not, so it takes a whole line of evidence to convert them.
    Unknown,
    Binary,
}

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    /// UTF-8, or no text at all.
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
    Utf32,
}

impl Content {
    /// The encoding and the length of its mark, or `None` if it takes more bytes to tell.
    pub(super) fn tell(self, start: &[u8], ended: bool) -> Option<(Encoding, usize)> {
        let (unit, mark): (fn([u8; 2]) -> u16, _) = match start {
            _ if self == Self::Binary => return Some((Encoding::Bytes, 0)),
            _ if start.starts_with(MARK) => return Some((Encoding::Bytes, MARK.len())),
            [] | [_] | [0xef, 0xbb] if !ended => return None,
            [0xff, 0xfe] | [0xff, 0xfe, 0] | [0, 0] | [0, 0, 0xfe] if !ended => return None,
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] if self == Self::Text => {
                return Some((Encoding::Utf32, 0));
            }
            [0xff, 0xfe, ..] => (u16::from_le_bytes, 2),
            [0xfe, 0xff, ..] => (u16::from_be_bytes, 2),
            [1..=0x7f, 0, ..] => (u16::from_le_bytes, 0),
            [0, 1..=0x7f, ..] => (u16::from_be_bytes, 0),
            _ => return Some((Encoding::Bytes, 0)),
        };
        match self == Self::Text || is_utf16_line(&start[mark..], unit, mark > 0, ended)? {
            true => Some((Encoding::Utf16(unit), mark)),
            false => Some((Encoding::Bytes, 0)),
        }
    }
}

/// Whether the first line that is not blank reads as text. Almost any two bytes are a character,
/// so the evidence is in the zeros of ASCII: with a mark a little will do, and without one it
/// must be half of the line.
fn is_utf16_line(
    bytes: &[u8],
    unit: fn([u8; 2]) -> u16,
    marked: bool,
    ended: bool,
) -> Option<bool> {
    let (pairs, odd) = bytes.as_chunks();
    let (mut ascii, mut all, mut blank, mut wants_low) = (0, 0, true, false);
    let mut has_newline_byte = false;
    for pair in pairs {
        let unit = unit(*pair);
        let is_low = (0xdc00..0xe000).contains(&unit);
        let is_control = matches!(unit, 0..=8 | 0x0b | 0x0c | 0x0e..=0x1f | 0x7f..=0x9f | 0xfffe..);
        // As bytes, a line would end here, which counts until there is enough against it.
        has_newline_byte |= unit != 0x0a && pair.contains(&b'\n') && ascii < CONVINCING;
        if is_control || is_low != wants_low || (has_newline_byte && !marked) {
            return Some(false);
        }
        wants_low = (0xd800..0xdc00).contains(&unit);
        (ascii, all) = (ascii + usize::from(unit < 0x80), all + 1);
        blank &= unit <= 0x20;
        if (unit == 0x0a && !blank) || all == SAMPLE {
            return Some(marked && (ascii > 0 || !has_newline_byte) || 2 * ascii >= all);
        }
    }
    let enough = if marked { ascii > 0 || !has_newline_byte } else { all > 1 && 2 * ascii >= all };
    ended.then_some(enough && odd.is_empty() && !wants_low)
}
